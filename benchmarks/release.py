"""An earlier commit of the package, to be timed in the same run."""

import atexit
import importlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

from .harness import CONFIGS, Bench


def release(bench: Bench) -> ModuleType:
    """The package as it was at the commit `beside`, imported under another name."""
    commit, folder = bench["beside"], tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        packed = subprocess.check_output(["git", "archive", commit, "src/qsgmc"], cwd=CONFIGS.parent)
        subprocess.run(["tar", "-x"], input=packed, cwd=folder, check=True)
    except (OSError, subprocess.CalledProcessError):
        bench.fail(f'git cannot give commit {commit}; set beside = "" in the config to do without it')
    Path(folder, "src", "qsgmc").rename(Path(folder, "qsgmc_released"))
    sys.path.append(folder)
    return importlib.import_module("qsgmc_released")
