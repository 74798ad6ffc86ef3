import contextlib
import copy
import io
import warnings

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune as torch_prune

import qsgmc

pytestmark = pytest.mark.filterwarnings("error:compact could not")


class Model(nn.Module):
    """A user's own forward, over the layers given."""

    def __init__(self, run, **layers):
        super().__init__()
        self.run = run
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, x):
        return self.run(self, x)


def layers(model):
    return [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d)]


def shapes(model):
    return [tuple(layer.weight.shape[:2]) for layer in layers(model)]


@torch.no_grad()
def trained(model):
    """Norms with statistics of their own, and biases that a ReLU lets through."""
    for module in model.modules():
        if getattr(module, "running_mean", None) is not None:
            module.running_mean.normal_(0, 0.1), module.running_var.uniform_(0.5, 2)
            module.weight.uniform_(0.5, 2), module.bias.uniform_(0.5, 1)
    for layer in layers(model):
        if layer.bias is not None:
            layer.bias.uniform_(0.2, 1)
    return model.double().eval()


@torch.no_grad()
def kill(layer, rows=(), columns=()):
    layer.weight[list(rows)] = 0
    layer.weight[:, list(columns)] = 0


def compacted(model, *shape, others=()):
    """Checked on other inputs than the example, in float64 so that no small error hides."""
    before = copy.deepcopy(model.state_dict())
    small = qsgmc.compact(model, torch.randn(2, *shape, dtype=torch.float64))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    for each in ((1, *shape), (5, *shape), *others):
        x = 3 * torch.randn(each, dtype=torch.float64)
        torch.testing.assert_close(small(x.clone()), model(x.clone()), rtol=1e-10, atol=1e-10)
    return small


def convnet(run):
    model = trained(Model(run, a=nn.Conv2d(3, 6, 3), norm=nn.BatchNorm2d(6), b=nn.Conv2d(6, 5, 3), c=nn.Linear(20, 4)))
    kill(model.a, rows=[1], columns=[0])
    kill(model.b, rows=[0], columns=[4, 5])
    kill(model.c, columns=[4, 5, 6, 7, 9])
    return model


def features(m, x):
    return F.relu(m.b(F.max_pool2d(torch.relu(m.norm(m.a(x))), 2)), inplace=True)


def unpacking(m, x):
    y = features(m, x)
    batch, channels, height, width = y.shape
    return m.c(y.reshape(batch, channels * height * width))


@pytest.mark.parametrize(
    "run",
    [
        lambda m, x: m.c(torch.flatten(features(m, x), 1)),
        lambda m, x: F.log_softmax(m.c(features(m, x).view(-1, 20)), dim=1),
        lambda m, x: m.c((y := features(m, x)).view(y.size(0), -1)),
        lambda m, x: m.c(F.dropout(features(m, x).flatten(start_dim=1) * 2, 0.5, m.training)),
        lambda m, x: m.c(features(m, x).permute(0, 1, 3, 2).contiguous().view(x.shape[0], -1)),
        unpacking,
    ],
)
def test_a_users_convnet_loses_its_dead_inputs_channels_and_features(run):
    small = compacted(convnet(run), 3, 10, 10)
    assert shapes(small) == [(3, 2), (3, 3), (4, 11)] and small.norm.num_features == 3
    assert (small.a.in_channels, small.a.out_channels, small.c.in_features) == (2, 3, 11)


def test_death_spreads_both_ways():
    model = trained(nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 2, bias=False)))
    with torch.no_grad():
        model[0].weight.mul_(torch.eye(3)), model[2].weight.mul_(torch.eye(3))
    kill(model[0], rows=[0])
    kill(model[4], columns=[2])
    small = compacted(model, 3, others=[(3,), (2, 4, 3)])
    assert shapes(small) == [(1, 1), (1, 1), (2, 1)] and layers(small)[2].bias is not None


BLOCKS = {
    "conv": lambda c, n: nn.Conv1d(c, n, 2),
    "padded": lambda c, n: nn.Conv1d(c, n, 3, padding=1, bias=False),
    "same": lambda c, n: nn.Conv1d(c, n, 3, padding="same", padding_mode="replicate"),
    "norm": lambda c, _: nn.BatchNorm1d(c),
    "relu": lambda *_: nn.ReLU(inplace=True),
    "prelu": lambda c, _: nn.PReLU(c),
    "max": lambda *_: nn.MaxPool1d(3, 1, 1),
    "mean": lambda *_: nn.AvgPool1d(3, 1, 1),
    "softmax": lambda *_: nn.Softmax(1),
    "across": lambda c, _: nn.GroupNorm(1, c),
    "dropout": lambda *_: nn.Dropout(),
}


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(list(BLOCKS)), st.integers(1, 4)), max_size=6), st.integers(0, 99))
def test_any_chain_keeps_its_outputs(blocks, seed):
    torch.manual_seed(seed)
    chain, channels = [nn.Conv1d(2, 4, 1)], 4
    for name, width in blocks:
        chain.append(BLOCKS[name](channels, width))
        channels = getattr(chain[-1], "out_channels", channels)
    model = trained(nn.Sequential(*chain, nn.AdaptiveAvgPool1d(2), nn.Flatten(), nn.Linear(2 * channels, 2)))
    for layer in layers(model):
        kill(layer, *((torch.rand(size) < 0.3).nonzero()[:, 0].tolist() for size in layer.weight.shape[:2]))
    qsgmc.prune(model, threshold=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        small = compacted(model, 2, 9, others=[(3, 2, 14)])
    assert not any("the whole model" in str(warning.message) for warning in caught)
    if not caught:  # then nothing dead is left, but for the one unit that a layer needs
        for layer in layers(small)[:-1]:
            links = layer.weight.ne(0).flatten(2).any(2)
            assert all(links.any(axis).all() or links.shape[1 - axis] == 1 for axis in (0, 1)) or len(links) == 1


@pytest.mark.parametrize("counts_padding", [True, False])
def test_a_constant_is_folded_only_if_a_pool_leaves_its_edges_alone(counts_padding):
    pool = nn.AvgPool2d(3, 1, 1, count_include_pad=counts_padding)
    model = trained(nn.Sequential(nn.Conv2d(1, 3, 1), pool, nn.Conv2d(3, 2, 2)))
    kill(model[0], rows=[1])
    # The example is all edges, so it cannot show that they differ from the middle.
    with pytest.warns(UserWarning, match="meet zero padding") if counts_padding else contextlib.nullcontext():
        assert len(layers(compacted(model, 1, 2, 2, others=[(3, 1, 5, 5)]))[0].weight) == 2 + counts_padding


def test_a_residual_sum_loses_the_channels_that_are_dead_in_all_its_terms():
    def run(m, x):
        y = m.stem(x).relu()
        y = y + m.second(m.first(y).relu())
        return m.head(y.mean((2, 3)))

    stem, first, second = nn.Conv2d(2, 4, 1), nn.Conv2d(4, 6, 3, padding=1), nn.Conv2d(6, 4, 3, padding=1)
    model = trained(Model(run, stem=stem, first=first, second=second, head=nn.Linear(4, 2)))
    kill(first, rows=[0, 1])
    kill(second, rows=[3], columns=[2])
    first.bias.data[1] = -1  # so it is 0 after the ReLU, like the padding
    with pytest.warns(UserWarning, match="1 constant channels of first, which meet zero padding"):
        assert shapes(compacted(model, 2, 5, 5)) == [(4, 2), (4, 4), (4, 4), (2, 4)]
        kill(stem, rows=[3])
        stem.bias.data[3] = -1
        assert shapes(compacted(model, 2, 5, 5)) == [(3, 2), (4, 3), (3, 4), (2, 3)]


def adding_in_place(m, x):
    """torch.fx takes `+=` for `+`."""
    y = alias = m.a(x)
    y += 1e-7
    return m.b(alias)


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (lambda m, x: m.b(m.a(x).softmax(-1)), "reach softmax"),
        (lambda m, x: m.b((y := m.a(x)) / y.size(1)), "channels of a, which meet"),
        (lambda m, x: m.b(y := m.a(x)) / y.shape[-1], "reach code that names its size"),
        (lambda m, x: m.b(F.max_pool1d(m.a(x), 3, 1, 1)), "reach max_pool"),
        (lambda m, x: m.b(m.a(x).roll(1, -1)), "reach roll"),
        (lambda m, x: m.b((y := m.a(x)) * y[:, 2:3]), "reach"),
        (lambda m, x: m.b(m.a(x).unflatten(1, (2, 2)).transpose(1, 2).flatten(1)), "reach view"),
        (lambda m, x: m.b(m.a(x) + x), "reach add"),
        (lambda m, x: m.b(m.a(m.a(x).relu())), "a, which is shared"),
        (lambda m, x: m.b(m.a(x) if x.sum() > 0 else -m.a(x)), "the whole model"),
    ],
)
def test_what_cannot_be_proved_is_left_and_named(run, expected):
    model = trained(Model(run, a=nn.Linear(4, 4), b=nn.Linear(4, 4)))
    kill(model.a, rows=[1])
    with pytest.warns(UserWarning, match=expected):
        assert shapes(compacted(model, 4)) == [(4, 4), (4, 4)]


@pytest.mark.parametrize(
    ("run", "expected"),
    [(adding_in_place, [(3, 4), (4, 3)]), (lambda m, x: m.b(m.a(x)) @ m.a.weight, [(3, 4), (3, 3)])],
)
def test_code_that_a_graph_would_change_and_a_weight_with_two_uses_are_cut(run, expected):
    model = trained(Model(run, a=nn.Linear(4, 4), b=nn.Linear(4, 4)))
    kill(model.a, rows=[1])
    assert shapes(compacted(model, 4)) == expected


@pytest.mark.parametrize("transposed", [False, True])
@given(st.data())
def test_any_dead_channels_around_grouped_convolutions(transposed, data):
    torch.manual_seed(data.draw(st.integers(0, 999)))
    kind, groups = nn.ConvTranspose1d if transposed else nn.Conv1d, st.sampled_from([1, 2, 3, 6])
    middle = [kind(6, 12, 2, groups=data.draw(groups)), nn.Tanh(), kind(12, 6, 2, groups=data.draw(groups))]
    model = trained(nn.Sequential(nn.Conv1d(2, 6, 1), nn.ReLU(), *middle, nn.Conv1d(6, 2, 1)))
    rows, columns = (data.draw(st.sets(st.integers(0, 5), max_size=5)) for _ in range(2))
    kill(model[0], rows=rows), kill(model[-1], columns=columns)
    model[0].bias.data[list(rows)] = -1
    with warnings.catch_warnings(action="ignore"):
        assert compacted(model, 2, 5).get_submodule("5").in_channels <= 6 - len(columns)


@pytest.mark.parametrize(("dead", "left"), [([0, 1, 2], (6, 6, 2)), ([0, 4, 8], (9, 6, 3))])
def test_a_grouped_convolution_loses_whole_blocks_or_as_many_from_each(dead, left):
    model = trained(nn.Sequential(nn.Conv1d(2, 9, 1), nn.Conv1d(9, 9, 1, groups=3), nn.Conv1d(9, 2, 1)))
    kill(model[2], columns=dead)
    layer = compacted(model, 2, 5).get_submodule("1")
    assert (layer.in_channels, layer.out_channels, layer.groups) == left


def test_a_channel_that_is_scaled_by_the_batchs_size_is_no_constant():
    model = trained(Model(lambda m, x: m.b(m.a(x) / x.shape[0]), a=nn.Linear(4, 4), b=nn.Linear(4, 4)))
    kill(model.a, rows=[1])
    with pytest.warns(UserWarning, match="no bias can take"):
        assert shapes(compacted(model, 4)) == [(4, 4), (4, 4)]


def test_a_write_through_another_view_ends_a_constant():
    def run(m, x):
        alias = (y := m.a(x)).view(-1, 4)
        y.add_(m.c(x))
        return m.b(alias)

    model = trained(Model(run, a=nn.Linear(4, 4), b=nn.Linear(4, 4), c=nn.Linear(4, 4)))
    kill(model.a, rows=[1])
    small = qsgmc.compact(model, torch.zeros(1, 4).double())  # on which a false constant would pass the check
    torch.testing.assert_close(small(x := torch.randn(9, 4).double()), model(x))


def test_hooks_and_untraceable_parts_are_kept_and_the_rest_is_cut():
    odd = Model(lambda m, x: x if x.sum() > 0 else -x)
    model = trained(nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 4), odd, nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 2)))
    model[0].register_forward_hook(lambda _, __, out: out.cumsum(-1))
    kill(model[0], rows=[2]), kill(model[3], rows=[0, 1])
    with pytest.warns(UserWarning, match="units of 0, which reach cumsum"):
        assert shapes(compacted(model, 3)) == [(4, 3), (4, 4), (3, 4), (2, 3)]


def test_a_random_tensor_is_not_frozen_and_the_users_stream_is_kept():
    model, x = Model(lambda m, x: m.a(x) + torch.randn(2), a=nn.Linear(2, 2)), torch.zeros(1, 2)
    stream = torch.get_rng_state()
    small = qsgmc.compact(model, x)
    assert torch.equal(torch.get_rng_state(), stream) and not torch.equal(small(x), small(x))


def test_several_inputs_and_heads_and_default_arguments():
    class Heads(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.one, self.two = nn.Linear(3, 6), nn.Linear(6, 1), nn.Linear(6, 2)

        def forward(self, x, offset, mask=None):
            torch._assert(x.shape[-1] == 3, "three features")
            hidden = self.body(x if mask is None else x * mask).relu()
            return {"one": self.one(hidden) + offset, "two": self.two(hidden)}

    model, x, offset = trained(Heads()), torch.randn(4, 3).double(), torch.randn(4, 1).double()
    kill(model.one, columns=[0, 1, 2]), kill(model.two, columns=[0, 1, 5])
    for example in ((x, offset), {"offset": offset, "x": x}):
        small = qsgmc.compact(model, example)
        torch.testing.assert_close(small(-x, offset=offset), model(-x, offset))
        assert shapes(small) == [(4, 3), (1, 3), (2, 3)]


def test_a_training_model_is_left_so_and_torchs_own_wrappers_are_undone():
    model = nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 4), nn.Linear(4, 2))
    model[1].weight.data[5] = 0
    torch_prune.custom_from_mask(model[0], "weight", (torch.arange(6) > 1)[:, None].expand(6, 3))
    nn.utils.parametrizations.weight_norm(model[3])
    small, x = qsgmc.compact(nn.DataParallel(model), torch.randn(1, 3)), torch.randn(7, 3)
    assert model.training and model[1].num_batches_tracked == 0 and hasattr(model[0], "weight_mask")
    torch.testing.assert_close(small(x), model.eval()(x))
    assert shapes(small) == [(3, 3), (4, 3), (2, 4)] and all(p.requires_grad for p in small.parameters())
    torch.save(small, io.BytesIO())


@pytest.mark.parametrize(
    ("example", "error", "message"),
    [
        (torch.zeros(1, 5), ValueError, "fails on example_inputs: mat1"),
        (torch.zeros(0, 3), ValueError, "neither empty nor NaN"),
        (torch.full((1, 3), torch.nan), ValueError, "neither empty nor NaN"),
        (None, TypeError, "must be a tensor"),
    ],
)
def test_bad_examples(example, error, message):
    with pytest.raises(error, match=message):
        qsgmc.compact(nn.Linear(3, 2), example)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.slow
def test_the_result_travels_without_qsgmc():
    import onnxruntime

    model = convnet(lambda m, x: m.c(features(m, x).view(-1, 20))).float()
    qsgmc.prune(model, threshold=0)
    x, example = torch.randn(7, 3, 10, 10), (torch.randn(2, 3, 10, 10),)
    small, expected = qsgmc.compact(model, example), model(x).detach()
    torch.save(small, saved := io.BytesIO())
    assert b"qsgmc" not in saved.getvalue() and b"test_compact" not in saved.getvalue()
    program = torch.export.export(small, example, dynamic_shapes=({0: torch.export.Dim.AUTO},))
    session = onnxruntime.InferenceSession(torch.onnx.export(program, dynamo=True).model_proto.SerializeToString())
    torch.testing.assert_close(torch.tensor(session.run(None, {"x": x.numpy()})[0]), expected)
    for copied in (torch.load(io.BytesIO(saved.getvalue()), weights_only=False), torch.jit.script(small)):
        torch.testing.assert_close(copied(x), expected)


def test_a_tiny_weight_is_not_a_dead_one():
    model = trained(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)))
    with torch.no_grad():
        model[0].weight[0], model[0].weight[:, 1], model[2].weight[:, 3] = 1e-6, -1e-6, 1e-6
    assert shapes(compacted(model, 3)) == [(4, 3), (2, 4)]


def test_a_compacted_model_can_be_compacted_further():
    model = trained(nn.Sequential(nn.Conv2d(1, 3, 3), nn.ReLU(), nn.Flatten(), nn.Linear(12, 2)))
    kill(model[3], columns=[0, 5])
    first = compacted(model, 1, 4, 4)
    assert shapes(first) == [(3, 1), (2, 10)]
    kill(first.get_submodule("3"), columns=[0, 1, 2])  # the rest of the first channel
    assert shapes(compacted(first, 1, 4, 4)) == [(2, 1), (2, 7)]


def noisy(m, x):
    return x + torch.randn_like(x) if m.training else x


def attending(m, x):
    heads = x.view(-1, 2, 3, 2)
    mask = torch.tensor([True, True, False]).expand(3, 3)
    return F.scaled_dot_product_attention(heads, heads, heads, mask, dropout_p=0.5 if m.training else 0).flatten(1)


@pytest.mark.parametrize(
    "part",
    [
        lambda: Model(lambda m, x: F.dropout(x, 0.5, m.training)),
        lambda: Model(lambda m, x: F.dropout1d(x[..., None], training=m.training)[..., 0]),
        lambda: Model(noisy),
        lambda: Model(attending),
        lambda: Model(
            lambda m, x: m.a(y := x.view(-1, 3, 4), y, y)[0].flatten(1),
            a=nn.MultiheadAttention(4, 2, 0.5, batch_first=True),
        ),
    ],
)
def test_what_depends_on_the_mode_still_does(part):
    model = trained(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 12), part(), nn.Linear(12, 2)))
    kill(model[2], columns=[1])
    small, x = compacted(model, 3), torch.randn(1, 3).double().expand(4000, 3)
    assert shapes(small)[0] == (3, 3)
    torch.testing.assert_close(small.train()(x).std(0), model.train()(x).std(0), rtol=0.1, atol=0)
    assert small.eval()(x).std(0).max() < 1e-12
