"""What can be shown of GPU code without a GPU: fake CUDA tensors, under a checker that sees every operation."""

import contextlib
import copy
import math
from collections import Counter

import pytest
import torch
from helpers import MINIBATCH
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from qsgmc import QSGNHT, SGLD, SampleCollector
from qsgmc.common import noise
from qsgmc.hamiltonian import lp_map, metric, transition
from qsgmc.health.direction import DirectionSearch
from qsgmc.health.probe import Probe
from qsgmc.langevin.backends.torch_ops import arithmetic
from qsgmc.mass import Fixed, LogNormal, Mixture
from qsgmc.priors import Lp, Normal
from qsgmc.pruning.command.config import Config
from qsgmc.pruning.command.data import Split
from qsgmc.pruning.command.feed import Feed
from qsgmc.samplers import minibatch

CUDA = torch.device("cuda:0")
SYNCS = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select", "item")


class Checker(TorchDispatchMode):
    """Fails on a host sync or a mix of devices, and counts the operations that would launch a kernel."""

    def __init__(self):
        super().__init__()
        self.launches = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        inputs = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        if op.namespace == "prim" or op.namespace == "profiler":
            return op(*args, **kwargs)
        devices = {tensor.device for tensor in inputs}
        assert not (name in SYNCS and CUDA in devices), f"host sync in {op}"
        assert len(devices) <= 1, f"mixed devices in {op}"
        result = op(*args, **kwargs)
        devices |= {leaf.device for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        assert len(devices) <= 1 or kwargs.get("non_blocking"), f"host sync in the transfer {op}"
        if name.startswith("_foreach"):
            assert len({tensor.dtype for tensor in inputs}) == 1, f"mixed dtypes in {op}"
        if not op.is_view and CUDA in devices:
            self.launches[name] += 1
        return result


@pytest.fixture
def _fakes_work():
    try:
        with FakeTensorMode():
            ~torch.zeros(1, dtype=torch.bool, device=CUDA)
    except (RuntimeError, AssertionError):
        pytest.skip("this build of torch needs a driver even for fake CUDA tensors")


@pytest.fixture
def fake(monkeypatch, _fakes_work):
    """Without a driver there is no CUDA generator, so note where one is asked for."""
    asked = []
    monkeypatch.setattr(noise, "generator", lambda device, *_: asked.append(device))
    with FakeTensorMode(allow_non_fake_inputs=True):
        yield asked


def launches(kind=QSGNHT, tensors=3, dtype=torch.float32, steps=6, **options):
    params = [torch.zeros(4, 5, device=CUDA, dtype=dtype, requires_grad=True) for _ in range(tensors)]
    for p in params:
        p.grad = torch.ones_like(p)
    sampler = kind(params, num_data=10, seed=0, **options)
    for step in range(1, steps + 1):
        # A renewal of the basis may wait.
        renews = options.get("warmup") and options.get("directions") != 0 and step in (1, 3, 5, 8, 20)
        with contextlib.nullcontext() if renews else Checker() as checker:
            sampler.step()
    assert all(v.device == CUDA for v in tree_leaves(list(sampler.state.values())) if isinstance(v, torch.Tensor))
    return checker.launches


@pytest.mark.parametrize(
    "options",
    [
        *[{"kind": kind, "prior": Normal()} for kind in MINIBATCH],
        {"prior": Lp(1), "refresh": 0.5},
        {"temperature": 0},
        *[{"warmup": 10, "steps": steps, "prior": Normal(), "directions": 0} for steps in (4, 5, 9, 14)],
        {"warmup": 10, "steps": 9, "kind": SGLD, "directions": 0},
        *[{"warmup": 10, "steps": steps, "prior": Normal("learned"), "directions": 2} for steps in (4, 7, 14)],
        {"prior": Normal(mean="start")},
        {"dtype": torch.bfloat16},
        {"mass": LogNormal(diagonal=True)},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_step_never_waits_and_its_launches_do_not_grow_with_the_tensors(options, fake):
    assert launches(tensors=2, **options) == launches(tensors=9, **options)
    assert set(fake) <= {CUDA}


@pytest.mark.parametrize(
    "fault",
    [
        lambda g: g.sum().item(),
        lambda g: g.cpu(),
        lambda g: bool(g.isfinite().all()),
        lambda g: g.add_(g, alpha=g.sum()),
        lambda g: torch._foreach_mul_([g, torch.ones(1)], 2.0),
        lambda g: g + torch.randn(g.shape).to(g.device),
    ],
)
def test_the_checker_catches_a_planted_fault(fault, fake, monkeypatch):
    honest = arithmetic.kick
    monkeypatch.setattr(arithmetic, "kick", lambda piece, *rest: (fault(piece.gradient), honest(piece, *rest))[1])
    with pytest.raises(AssertionError, match=r"host sync|mixed"):
        launches(SGLD)


@pytest.mark.parametrize("mass", [LogNormal(), Mixture([1, 2]), LogNormal(diagonal=True)], ids=str)
@pytest.mark.slow
def test_chains_and_the_probe_never_wait(mass, fake, monkeypatch):
    honest = minibatch.Health.__init__
    monkeypatch.setattr(
        minibatch.Health,
        "__init__",
        lambda health: (honest(health), setattr(health, "probe", Probe(DirectionSearch(), 60)))[0],
    )
    assert launches(chains=4, warmup=10, steps=22, mass=mass)["take"] == 3


def test_the_health_check_is_the_one_wait(fake, monkeypatch):
    monkeypatch.setattr(minibatch, "CHECK_EVERY", 3)
    launches(steps=2)
    with pytest.raises((AssertionError, RuntimeError), match=r"host sync|tolist|numpy"):
        launches(steps=3)


@pytest.mark.parametrize(
    "law", [LogNormal(), LogNormal([0, 1], diagonal=True), Fixed([1, 2]), Mixture([torch.eye(2), 3])]
)
def test_a_hamiltonian_path_stays_on_the_device(law, monkeypatch, _fakes_work):
    table, pieces = metric.MassTable(law, torch.zeros(1)), lp_map._pieces(0.5)
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.zeros(3, 2, device=CUDA)
        vars(table).update(
            {k: torch.empty(v.shape, device=CUDA) for k, v in vars(table).items() if isinstance(v, torch.Tensor)}
        )
        monkeypatch.setattr(
            lp_map, "_pieces_on", lambda p, device: torch.empty(pieces.shape, dtype=pieces.dtype, device=device)
        )

        def evaluate(u, _=None):
            weights, slope = lp_map.to_weights(u, Lp(1), 1.0)
            return weights.sum(1).double(), slope

        with Checker():
            start = transition.Place(u := lp_map.to_normals(x, Lp(1), 1.0), *evaluate(u))
            launch, masses = (
                transition.Launch(x, *[start.energy] * 2),
                metric.draw([(slice(0, 2), 0.1, table)], x, None),
            )
            rules = transition.plain_rules(2, 1.0), transition.without_waiting(2)
            assert transition.transition(evaluate, start, launch, masses, *rules).place.position.device == CUDA


def test_pruning_batches_are_made_on_the_device(fake):
    feed = Feed(
        Split(torch.zeros(256, 784, dtype=torch.uint8), torch.zeros(256, dtype=torch.long)), Config(shift=0.5), CUDA
    )
    feed.batch(0)
    with Checker():
        assert {tensor.device for tensor in feed.batch(1)} == {CUDA}


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.parametrize("warmup", [0, 2, 6, 20], ids=["none", "done", "tuning", "descent"])
@pytest.mark.filterwarnings("ignore:warmup=")
def test_a_bad_gradient_is_masked_and_raised_at_the_next_check(kind, warmup, device, monkeypatch):
    if device.type == "cpu":  # the accelerator's branches, on real numbers
        monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    params = [torch.ones(3, device=device, requires_grad=True) for _ in range(2)]
    sampler = kind(params, num_data=1, prior=Normal(), warmup=warmup)

    def step(gradient):
        params[0].grad, params[1].grad = torch.zeros_like(params[0]), torch.full_like(params[1], gradient)
        sampler.step()
        return [v.tolist() for v in tree_leaves([params, list(sampler.state.values())]) if isinstance(v, torch.Tensor)]

    for _ in range(4):
        before = step(0.0)
    assert step(math.nan) == before
    for _ in range(minibatch.CHECK_EVERY - 6):
        step(0.0)
    with pytest.raises(FloatingPointError, match=r"step 5: .*parameter 1"):
        step(0.0)
    assert step(0.0) != before and torch.cat(params).isfinite().all()


@pytest.mark.parametrize("kind", [QSGNHT, SGLD])
@pytest.mark.parametrize(
    "read",
    [
        lambda sampler, _: sampler.stats,
        lambda sampler, _: sampler.state_dict(),
        lambda sampler, _: copy.deepcopy(sampler),
        lambda _, collector: collector.samples,
        lambda _, collector: collector.state_dict(),
        lambda _, collector: collector.close(),
        lambda sampler, _: [sampler.step() for _ in range(3)],  # the next draw
    ],
)
def test_a_bad_gradient_after_the_last_check_is_not_lost(kind, read, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    x = torch.ones(3, requires_grad=True)
    sampler = kind([x], num_data=1)
    collector = SampleCollector(sampler, {"x": x}, thin=5)
    for step in range(1, 8):
        x.grad = torch.full_like(x, math.nan if step > 5 else 0)
        sampler.step()
    with pytest.raises(FloatingPointError, match=r"step 6: .*and so were"):
        read(sampler, collector)
    assert collector.samples["x"].shape == (1, 1, 3)


def test_no_copy_to_the_device_may_outlive_its_source(monkeypatch):
    monkeypatch.setattr(noise, "generator", lambda *_: None)
    copies = []

    class Copies(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op is torch.ops.aten._to_copy.default and args[0].is_cpu and kwargs.get("device") == x.device:
                copies.append(kwargs.get("non_blocking", False))
            return op(*args, **(kwargs or {}))

    x = torch.zeros(2, device="meta", requires_grad=True)
    x.grad = torch.ones_like(x)
    sampler = QSGNHT([x], num_data=1, seed=0, mass=Fixed([1, 2]))
    with Copies():
        for _ in range(6):
            sampler.step()
    assert copies and not any(copies) and len(copies) < 3
