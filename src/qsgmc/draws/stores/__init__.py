"""Where a collector keeps its draws. A module in this folder that subclasses `Store` is found by itself."""

# Pickles of earlier releases look for it here.
from .memory import MemoryStore as MemoryStore
