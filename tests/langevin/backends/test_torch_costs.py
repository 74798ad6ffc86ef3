"""What a step of the torch path holds and moves on an accelerator, counted on tensors without memory."""

import weakref

import pytest
import torch
from helpers import StudentT
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torchvision.models import resnet50

from qsgmc import QSGNHT
from qsgmc.common import noise
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class Costs(TorchDispatchMode):
    """The bytes that operations read and wrote, and the most that the tensors which they made held at one time."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak, self.moved = weakref.WeakKeyDictionary(), 0, 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        given = {id(tensor.untyped_storage()) for tensor in tensors_in((args, kwargs))}
        for made in tensors_in(result):
            if id(storage := made.untyped_storage()) not in given:
                self.sizes[storage] = storage.nbytes()
        self.peak = max(self.peak, sum(self.sizes.values()))
        if not op.is_view and op.namespace == "aten":
            read, written = args[1:] if "copy_" in op.__name__ else args, args[0] if result is None else result
            self.moved += sum(tensor.nbytes for tensor in tensors_in((read, written)))
        return result


@pytest.fixture(autouse=True)
def _no_generator(monkeypatch):
    monkeypatch.setattr(noise, "generator", lambda *_: None)


def costs(shapes, dtype=torch.float32, **options):
    params = [torch.empty(shape, device="meta", dtype=dtype, requires_grad=True) for shape in shapes]
    for p in params:
        p.grad = torch.empty_like(p)
    sampler = QSGNHT(params, num_data=1, seed=0, **options)
    for _ in range(1 + options.get("warmup", 0) // 2):
        sampler.step()
    with Costs() as counted:
        sampler.step()
    return counted


def test_a_resnet_moves_at_most_100_bytes_a_value():
    with torch.device("meta"):
        shapes = [p.shape for p in resnet50().parameters()]
    assert 24 < costs(shapes, prior=Normal()).moved / sum(shape.numel() for shape in shapes) <= 100


@pytest.mark.slow
def test_temporaries_do_not_grow_with_the_model():
    small, large = (costs([(1, 4096), (rows, 4096)], torch.bfloat16, prior=Lp(1)).peak for rows in (4000, 128_256))
    assert 2**20 < large < min(1.05 * small, 512e6)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
def test_temporaries_are_bounded_with_every_feature(dtype):
    options = {"mass": LogNormal(diagonal=True), "prior": Lp(1), "warmup": 4, "refresh": 0.5, "path_length": 1}
    assert costs([(2, 3000, 2048), (2, 100), (2, 9)], dtype, chains=2, **options).peak < 512e6


def test_a_users_prior_holds_the_force_of_one_tensor_at_a_time():
    few, many = (costs([(1024, 4096)] * count, prior=StudentT(3)).peak for count in (5, 15))
    assert many < 1.05 * few < 512e6


def test_one_huge_weight_moves_at_most_100_bytes_a_value():
    assert 24 < costs([(128_256, 4096)], prior=Normal()).moved / (128_256 * 4096) <= 100
