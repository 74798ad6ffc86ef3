import pytest
import torch
from helpers import MINIBATCH, Job, assert_matches, assert_same, run_paths
from hypothesis import given
from hypothesis import strategies as st

from qsgmc import QHMC, QSGNHT, SGLD, PaperQSGNHT
from qsgmc.mass import LogNormal
from qsgmc.priors import Lp, Normal


def run(sampler, x, steps):
    for _ in range(steps):
        x.grad = x.detach().clone()
        sampler.step()


@given(
    kind=st.sampled_from(MINIBATCH),
    fused=st.sampled_from([None, False]),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.bfloat16]),
    prior=st.sampled_from([None, Normal(), Lp(1), Normal(mean=[1.0])]),
    share=st.sampled_from([0, 0.3, 1]),
    transposed=st.booleans(),
)
def test_masked_values_never_move_and_the_others_do(kind, fused, dtype, prior, share, transposed):
    start, mask = torch.randn(50, 50).to(dtype), torch.rand(50, 50) < share
    x = (start.T.contiguous().T if transposed else start.clone()).requires_grad_()
    run(kind([{"params": x, "mask": mask}], 0.1, num_data=1, prior=prior, fused=fused), x, 7)
    assert torch.equal(x[~mask], start[~mask]) and (x != start).sum() >= 0.95 * mask.sum()


@pytest.mark.parametrize("options", [{"fused": True}, {"fused": False}, {"mass": LogNormal(0, 0.1, diagonal=True)}])
def test_the_thermostat_counts_only_the_values_that_move(options):
    x, mask = torch.randn(20_000).requires_grad_(), torch.arange(20_000) % 5 == 0
    sampler = QSGNHT([{"params": x, "mask": mask}], 0.01, num_data=1, refresh=0.1, **options)
    run(sampler, x, 400)
    assert_matches(x[mask].square(), 1)
    assert sampler.stats["kinetic_temperature"].item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("fused", [True, False])
def test_a_mask_may_change_between_steps(fused):
    x, mask = torch.randn(4).requires_grad_(), torch.ones(4, dtype=torch.bool)
    sampler = QSGNHT([{"params": x, "mask": mask}], 0.1, num_data=1, fused=fused)
    changes = [lambda: mask[:2].fill_(False), lambda: sampler.param_groups[0].update(mask=~mask)]
    for change, moving in zip(changes, ([0, 0, 1, 1], [1, 1, 0, 0]), strict=True):
        run(sampler, x, 3)
        change()
        before = x.detach().clone()
        run(sampler, x, 3)
        assert (x != before).tolist() == moving


@pytest.mark.parametrize("prior", [None, Lp(0.01)], ids=str)
@pytest.mark.parametrize("warmup", [0, 80])
@pytest.mark.slow
def test_qhmc_samples_the_conditional(prior, warmup):
    x = torch.tensor([0.0, 3.3, 0.0]).repeat(500, 1).requires_grad_()
    group = {"params": x, "mask": torch.tensor([True, False, True])}
    sampler = QHMC([group], 0.3, chains=500, warmup=warmup, prior=prior, reparametrize=bool(warmup))
    draws = run_paths(sampler, x, lambda x: (x.diff(dim=1).square().sum(1)) / 2, warmup + 50)
    assert (draws[..., 1] == torch.tensor(3.3)).all()
    assert_matches(draws[-1, :, ::2], 3.3)
    assert_matches((draws[-1, :, ::2] - 3.3).square(), 1)


def test_algorithm_3_keeps_to_a_mask():
    x = torch.ones(2, requires_grad=True)
    sampler = PaperQSGNHT([{"params": x, "mask": torch.tensor([True, False])}], mass=1.0)
    run_paths(sampler, x, lambda x: x.square().sum(), 5)
    assert (x == 1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("count", "mask", "message"),
    [
        (1, torch.ones(2, 2), "torch.bool"),
        (1, torch.ones(2).bool(), r"\(2, 2\), got \(2,\)"),
        (2, torch.eye(2).bool(), "one"),
    ],
)
def test_a_bad_mask_is_named(count, mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SGLD([{"params": [torch.ones(2, 2, requires_grad=True) for _ in range(count)], "mask": mask}], num_data=1)


def test_a_mask_comes_with_the_checkpoint_or_the_load_is_refused():
    state, job = Job("QSGNHT-mask").run(3).state(), Job("QSGNHT-mask")
    job.sampler.param_groups[0]["mask"] = None
    assert_same(job.load(state).run(3).state(), Job("QSGNHT-mask").run(6).state())
    for group in state["sampler"]["param_groups"]:  # as torch.distributed.checkpoint does, for a sampler without one
        del group["mask"]
    with pytest.raises(ValueError, match="built with the same options"):
        job.load(state)
