"""Cuts on data, beside plain least squares and models whose best cut is known."""

import copy
import functools
import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from architectures import SMALL, multiply_adds
from helpers import FIXTURES, assert_same
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import qsgmc
from qsgmc.pruning.refit import solvers
from qsgmc.pruning.refit.uses import LayerCall
from qsgmc.schedules import Slim, Sparsify

pytestmark = pytest.mark.filterwarnings("error:compact could not", "ignore:Slim cannot slim")


def error(small, model, x):
    """As a share of the outputs' variance."""
    with torch.no_grad():
        return ((small.eval()(x) - model.eval()(x)).square().mean() / model(x).var(0).mean()).item()


@torch.no_grad()
def twinned(layer, width=8):
    """Each of the first `width` units has two copies. Each copy matters to the next layer, until that is refitted."""
    model = nn.Sequential(layer(6, 3 * width), nn.ReLU(), layer(3 * width, 5))
    for tensor in model[0].parameters():
        copies = torch.cat(
            [
                tensor.narrow(axis := int(tensor.ndim > 1 and getattr(model[0], "transposed", 0)), 0, width) * scale
                for scale in (1, 0.1, 3)
            ],
            axis,
        )
        tensor.copy_(copies)
    return model


LAYERS = {
    "linear": (nn.Linear, (6,)),
    "convolution": (functools.partial(nn.Conv2d, kernel_size=(2, 3), padding=1, stride=2, dilation=(2, 1)), (6, 9, 9)),
    "reflected": (functools.partial(nn.Conv1d, kernel_size=3, padding="same", padding_mode="reflect"), (6, 7)),
    "transposed": (functools.partial(nn.ConvTranspose1d, kernel_size=3, stride=2, output_padding=1), (6, 4)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_copies_of_a_unit_go_at_no_loss(name):
    layer, shape = LAYERS[name]
    model, x = twinned(layer), torch.randn(2000, *shape)
    before = copy.deepcopy(model.state_dict())
    small = qsgmc.compact(model, DataLoader(TensorDataset(x, x), 100, shuffle=True), cost=0.345)
    assert len(small.get_submodule("0").bias) == 8 and error(small, model, torch.randn(200, *shape)) < 1e-4
    assert_same(model.state_dict(), before)


@pytest.mark.parametrize("way", ["a branch", "no memory"])
def test_it_is_the_same_without_a_tape_or_without_room(way, monkeypatch):
    model, x = (
        nn.Sequential(twinned(nn.Linear), nn.Tanh(), nn.Linear(5, 9), nn.Tanh(), nn.Linear(9, 2)),
        torch.randn(200, 6),
    )
    expected = qsgmc.compact(model, x, cost=0.4)
    if way == "a branch":
        monkeypatch.setattr("qsgmc.pruning.refit.refitter.tape_of", lambda *_: None)
    else:
        monkeypatch.setattr("qsgmc.common.room.of_process", lambda: 1)
    torch.testing.assert_close(qsgmc.compact(model, x, cost=0.4)(x), expected(x))


@given(st.integers(0, 999), st.lists(st.integers(1, 3), min_size=2, max_size=7))
def test_the_errors_of_an_elimination_add_up_to_those_of_least_squares(seed, sizes):
    torch.manual_seed(seed)
    units = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))[torch.randperm(sum(sizes))]
    x = torch.randn(60, len(units)).double() @ torch.randn(len(units), len(units)).double().add(
        3 * torch.eye(len(units))
    )
    weights, is_fixed = torch.randn(len(units), 3).double(), torch.arange(len(sizes)) == 0
    errors = solvers.elimination_errors(x.T @ x, weights, units, is_fixed)
    truth = np.linalg.lstsq(x[:, units == 0].numpy(), (x @ weights).numpy())[1].sum()
    # A later unit never counts for less than an earlier one, so the sum can only be higher.
    assert errors[0] == 0 and truth * (1 - 1e-6) <= errors.sum() <= truth * len(sizes)
    alone = [
        np.linalg.lstsq(x[:, units != unit].numpy(), (x @ weights).numpy())[1].sum() for unit in range(1, len(sizes))
    ]
    assert errors[1:].min() == pytest.approx(min(alone))


def test_the_rows_of_a_convolution_times_its_weight_are_its_outputs():
    x, weight = torch.randn(2, 3, 7, 6), torch.randn(4, 3, 3, 2)
    call = LayerCall(F.conv2d, (x, weight), {"padding": (1, 0), "stride": 2})
    torch.testing.assert_close(call.inputs() @ weight.flatten(1).T, call.by_row(F.conv2d(x, weight, None, 2, (1, 0))))


def test_the_cost_goes_to_the_branch_that_matters_to_the_outputs():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud = nn.Sequential(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 8))
            self.quiet = copy.deepcopy(self.loud)
            self.quiet[2].weight.data *= 10

        def forward(self, x):
            return self.loud(x) + self.quiet(x) / 1000

    small = qsgmc.compact(Branches(), torch.randn(500, 30), cost=0.55)
    assert small.get_submodule("loud.0").out_features == 20


def test_padded_tokens_do_not_count():
    class Tagger(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.last = nn.Linear(4, 4, bias=False), nn.Linear(4, 4)
            self.first.weight.data = torch.eye(4)

        def forward(self, x, attention_mask):
            return self.last(self.first(x).relu())

    mask = (torch.arange(6) < 2).expand(50, 6)
    x = torch.randn(50, 6, 4) * torch.where(mask[..., None], torch.tensor([1, 1, 0, 0]), torch.tensor([0, 0, 9, 9]))
    small = qsgmc.compact(model := Tagger(), {"x": x, "attention_mask": mask}, cost=0.51)
    torch.testing.assert_close(small(x, mask)[mask], model(x, mask)[mask], atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:.* too few to refit")
@pytest.mark.parametrize("name", SMALL)
def test_each_architecture_meets_its_cost_and_stays_nearer_than_without_a_refit(name, monkeypatch):
    make, inputs = SMALL[name]
    model, examples, other = make().eval(), inputs(64), inputs(16)
    small = qsgmc.compact(model, examples, cost=0.6)
    assert 0.54 <= multiply_adds(small, other) / multiply_adds(model, other) <= 0.6
    monkeypatch.setattr("qsgmc.pruning.refit.refitter.Refitter.refit", lambda *_: None)
    ours, plain = (
        F.mse_loss(each(**other), model(**other)) for each in (small, qsgmc.compact(model, examples, cost=0.6))
    )
    assert ours < plain


@pytest.mark.parametrize("cost", [None, 0.5])
def test_widths_are_multiples_and_repeated_blocks_are_alike(cost):
    class Block(nn.Sequential):
        def forward(self, x):
            return x + super().forward(x)

    model, x = (
        nn.Sequential(*(Block(nn.Linear(6, 30), nn.GELU(), nn.Linear(30, 6)) for _ in range(3))),
        torch.randn(300, 6),
    )
    for block, dead in zip(model, (17, 20, 25), strict=True):
        block[2].weight.data[:, :dead] = 0
    for options, widths in (({"multiple_of": 4}, [16, 12, 8]), ({"uniform": True}, [13] * 3)):
        small = qsgmc.compact(model, x, cost=cost, **options)
        found = [small.get_submodule(f"{n}.0").out_features for n in range(3)]
        assert found == widths and error(small, model, x) < 1e-6


def test_too_few_examples_are_named_with_a_number_that_is_enough():
    model = twinned(nn.Linear)
    with pytest.warns(qsgmc.SamplerWarning, match="10 example inputs are too few.*at least 48 real"):
        qsgmc.compact(model, torch.randn(10, 6), cost=0.5)
    qsgmc.compact(model, torch.randn(48, 6), cost=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": 0.03}, r"cannot be reached.*needs 0\.0417 of"),
        ({"cost": 0.3, "multiple_of": 8}, r"needs 0\.333 of"),
        ({"cost": 2}, "cost must be"),
        ({"multiple_of": 0}, "multiple_of must be"),
        ({"uniform": "yes"}, "uniform must be"),
    ],
)
def test_bad_options_are_refused_before_the_examples_are_read(options, message):
    class Once(torch.utils.data.IterableDataset):
        def __iter__(self):
            yield torch.randn(6)
            pytest.fail("it read on")

    with pytest.raises((TypeError, ValueError), match=message):
        qsgmc.compact(twinned(nn.Linear), DataLoader(Once()), **options)


def test_a_nan_in_a_later_example_is_refused():
    x = torch.randn(100, 6).index_fill_(0, torch.tensor(77), torch.nan)
    with pytest.raises(ValueError, match="not all finite"):
        qsgmc.compact(twinned(nn.Linear), x, cost=0.5)


class Tuning:
    """A fine-tuning whose lr is far too small to make up for a bad cut."""

    def __init__(self, make, lr=1e-5, **options):
        torch.manual_seed(0)
        self.model, self.x = twinned(nn.Linear), torch.randn(500, 6)
        self.dense = copy.deepcopy(self.model).requires_grad_(False)
        self.optimizer = (
            torch.optim.AdamW(self.model.parameters(), lr)
            if make is Slim
            else qsgmc.QSGNHT(self.model.parameters(), lr, num_data=500, warmup=100, seed=0)
        )
        options = {"model": self.model, "example_inputs": DataLoader(self.x, 50)} | options
        self.schedule = make(self.optimizer, 20, **options)

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            F.mse_loss(self.model(self.x), self.dense(self.x)).backward()
            self.optimizer.step()
            self.schedule.step()
        return self


TARGETS = [(Slim, {"cost": 0.345}), (Sparsify, {"keep": 132}), (Sparsify, {"pattern": (2, 4)})]


@pytest.mark.parametrize(("make", "target"), TARGETS)
def test_a_schedule_starts_from_a_refitted_cut(make, target):
    job = Tuning(make, **target).run(20)
    plain = Tuning(make, **target, example_inputs=job.x[:1] if make is Slim else None).run(20)
    assert error(job.model, job.dense, job.x) < min(0.02, error(plain.model, job.dense, job.x) / 5)
    weights = [layer.weight for layer in job.model[::2]]
    if "pattern" in target:
        assert weights[1].view(-1, 4).count_nonzero(1).max() == 2
    else:
        assert sum(map(torch.count_nonzero, weights)) == pytest.approx(target.get("keep", 88), abs=2)


@pytest.mark.parametrize(("make", "target"), [*TARGETS, (Sparsify, {"keep": 132, "example_inputs": None})])
def test_a_resumed_schedule_does_not_cut_again(make, target):
    whole, first, second = (
        Tuning(make, 1e-3, **target).run(20),
        Tuning(make, 1e-3, **target).run(5),
        Tuning(make, 1e-3, **target),
    )
    for name in ("model", "schedule", "optimizer"):
        torch.save(getattr(first, name).state_dict(), saved := io.BytesIO())
        getattr(second, name).load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert_same(second.run(15).model.state_dict(), whole.model.state_dict())


def test_in_a_fine_tuning_sparsify_leaves_the_survivors_their_size():
    job = Tuning(Sparsify, keep=132, example_inputs=None).run(20)
    before, after = (torch.cat([layer.weight.flatten() for layer in each[::2]]) for each in (job.dense, job.model))
    largest = before.abs() > before.abs().median()
    assert after.count_nonzero() == 132
    torch.testing.assert_close(after[largest & (after != 0)], before[largest & (after != 0)], atol=1e-3, rtol=0)
    assert (largest & (after != 0)).sum() >= 130


@pytest.mark.filterwarnings("ignore:Detected call of")
def test_with_the_model_a_pattern_spares_embeddings():
    model = nn.Sequential(nn.Embedding(5, 8), nn.Linear(8, 3))
    sampler = qsgmc.SGLD(model.parameters(), num_data=1)
    Sparsify(sampler, 1, pattern=(2, 4), model=model).step()
    assert model[0].weight.all() and model[1].weight.count_nonzero() == 12
    with pytest.raises(ValueError, match="need model="):
        Sparsify(sampler, 1, pattern=(2, 4), example_inputs=torch.arange(5))


@pytest.mark.parametrize(("name", "make", "target"), [("slim-2", *TARGETS[0]), ("sparsify-3", *TARGETS[1])])
def test_a_stored_state_opens_whole_and_goes_on(name, make, target):
    job, stored = Tuning(make, 1e-3, **target), torch.load(FIXTURES / f"{name}.pt", weights_only=True)
    job.model.load_state_dict(stored["model"])
    job.schedule.load_state_dict(stored["schedule"])
    assert_same(job.schedule.state_dict(), stored["schedule"])
    assert stored["schedule"]["format"] == int(name[-1]) and error(job.run(15).model, job.dense, job.x) < 0.02


def test_half_precision_and_inference_mode():
    model, x = twinned(nn.Linear).bfloat16(), torch.randn(500, 6).bfloat16()
    with torch.inference_mode():
        small = qsgmc.compact(model, x, cost=0.345)
    assert small(x).dtype is torch.bfloat16 and error(small, model, x) < 1e-2


def test_the_bias_takes_up_the_means_of_the_lost_units():
    model, x = nn.Sequential(nn.Linear(2, 8), nn.Linear(8, 3)), torch.randn(2000, 2) + 3
    small = qsgmc.compact(model, x, cost=0.26)
    assert small.get_submodule("0").out_features == 2 and error(small, model, x) < 1e-3


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(8, 8, batch_first=True)
        self.head = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 8))

    def forward(self, x):
        return self.head(self.lstm(x)[0])


def test_a_recurrent_layer_counts_toward_the_cost():
    """For each token it takes 512 multiply-adds, and each unit of the head 16."""
    small = qsgmc.compact(Recurrent(), torch.randn(64, 5, 8), cost=0.5)
    assert 0.45 < (512 + 16 * len(small.head.get_submodule("0").weight)) / (512 + 16 * 64) <= 0.5


class Prototypes(nn.Module):
    """It projects its table once for the whole batch."""

    def __init__(self):
        super().__init__()
        self.table, self.project = nn.Parameter(torch.randn(100, 8)), nn.Linear(8, 8)
        self.encode = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 8))

    def forward(self, x):
        return self.encode(x) + self.project(self.table).tanh().mean(0)


def test_work_that_all_rows_share_counts_once_for_the_first_batch():
    model, inputs = Prototypes(), {"x": torch.randn(256, 8)}
    assert 0.45 < multiply_adds(qsgmc.compact(model, inputs, cost=0.5), inputs) / multiply_adds(model, inputs) <= 0.5
