"""The file from which a run resumes."""

from pathlib import Path

from ...draws import state_file
from .records import Stored

# Format 2 adds the schedule's state, and format 3 is the same in the common container.
FORMAT = 3


def save(path: Path, state: Stored) -> None:
    state_file.write(path, state, FORMAT)


def load(path: Path) -> Stored:
    return state_file.read(path, FORMAT)
