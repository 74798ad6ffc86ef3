import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# The tensors here are small and the tests run side by side, so more threads only get in each other's way.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", HF_HUB_DISABLE_PROGRESS_BARS="1", MPLBACKEND="agg")
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available(), *["mps"] * torch.backends.mps.is_available()]


def pytest_addoption(parser):
    parser.addoption("--data-dir", default=os.environ.get("QSGMC_DATA"), help="holds MNIST/ and posteriordb/")
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked as slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["fused", *DEVICES])
def path(request):
    """The device and the `fused` option of each way to take a minibatch step."""
    return (torch.device("cpu"), True) if request.param == "fused" else (torch.device(request.param), False)


@pytest.fixture
def data(request):
    def find(name):
        root = request.config.getoption("--data-dir")
        if not root or not (Path(root) / name).is_dir():
            pytest.skip(f"needs {name}/ in the folder given by --data-dir or QSGMC_DATA")
        return Path(root).absolute() / name

    return find


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _distributions_validate():
    """torch.compile turns this off for the whole process, and so for whichever tests come next."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("qsgmc.draws.chunks._CHUNK_DRAWS", 3)
