"""Where a collector keeps its draws. A module in this folder that subclasses `Store` is found by itself."""
