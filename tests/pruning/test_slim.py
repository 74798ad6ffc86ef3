import copy
import io

import pytest
import torch
import torch.nn.functional as F
from architectures import LARGE, SMALL, UNet, block, multiply_adds, vision
from helpers import FIXTURES, assert_same
from torch import nn

import qsgmc
from qsgmc import SamplerWarning
from qsgmc.schedules import Slim

pytestmark = pytest.mark.filterwarnings(
    "error:compact could not", "ignore:The padding_idx row", "ignore:Slim cannot slim .* which reach LayerNorm"
)
MODELS = [*SMALL, *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)]


def logits(model, inputs):
    out = model(**inputs)
    return getattr(out, "logits", out)


def slimmed(name, cost, steps=6):
    make, inputs = (SMALL | LARGE)[name]
    sampler = qsgmc.QSGNHT((model := make()).parameters(), lr=1e-3, num_data=100)
    schedule = Slim(sampler, steps, model, inputs(1), cost=cost)
    for _ in range(steps):
        sampler.zero_grad()
        logits(model, inputs(4)).square().mean().backward()
        sampler.step()
        schedule.step()
    return model.eval(), inputs


@pytest.mark.parametrize("name", MODELS)
def test_a_short_slim_and_then_compact_meets_the_cost_with_equal_outputs(name):
    model, inputs = slimmed(name, 0.5)
    small, other = qsgmc.compact(model, inputs(1)), inputs(3)
    assert 0.45 <= multiply_adds(small, other) / multiply_adds(model, other) <= 0.5
    torch.testing.assert_close(logits(small, other), logits(model, other), rtol=1e-4, atol=1e-4)
    torch.save(small, saved := io.BytesIO())
    assert b"qsgmc" not in saved.getvalue() and b"architectures\n" not in saved.getvalue()
    loaded = torch.load(io.BytesIO(saved.getvalue()), weights_only=False)
    torch.testing.assert_close(logits(loaded, other), logits(small, other))
    sampler = qsgmc.QSGNHT(small.parameters(), num_data=100, warmup=100)
    with qsgmc.SampleCollector(sampler, small):
        logits(small, other).sum().backward()
        sampler.step()


@pytest.mark.parametrize(
    "name", [name for name in SMALL | LARGE if "attention" in name or "ViT" in name or "T" in name]
)
@pytest.mark.slow
def test_whole_heads_go(name):
    """The feed-forward blocks alone could not meet this cost."""
    model, inputs = slimmed(name, cost := 0.36 if name == "ViT" else 0.3)
    small, other = qsgmc.compact(model, inputs(2)), inputs(3)
    assert multiply_adds(small, other) <= cost * multiply_adds(model, other)
    torch.testing.assert_close(logits(small, other), logits(model, other), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["excited", "encoder", "attention by split", "BERT"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.slow
def test_the_slim_model_goes_to_onnx(name):
    import onnxruntime

    model, inputs = slimmed(name, 0.4)
    small, other = qsgmc.compact(model, inputs(2)), inputs(2)
    program = torch.export.export(small, (), inputs(2), strict=False)
    session = onnxruntime.InferenceSession(torch.onnx.export(program, dynamo=True).model_proto.SerializeToString())
    found = session.run(None, {key: value.numpy() for key, value in other.items()})[0]
    torch.testing.assert_close(torch.tensor(found), logits(model, other), rtol=1e-4, atol=1e-4)


def test_of_two_like_units_the_one_in_the_costlier_layers_goes_first():
    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            self.cheap = nn.Sequential(nn.Linear(4, 20, bias=False), nn.ReLU(), nn.Linear(20, 4, bias=False))
            self.costly = copy.deepcopy(self.cheap)

        def forward(self, tokens):
            return self.cheap(tokens[:, 0]) + self.costly(tokens).mean(1)

    model, tokens = Branches(), torch.randn(2, 64, 4)
    sampler = qsgmc.SGLD(model.parameters(), 1e-9, num_data=1)
    schedule = Slim(sampler, 4, model, tokens, cost=0.85)
    for _ in range(4):
        model(tokens).sum().backward()
        sampler.step()
        schedule.step()
    alive = [branch[0].weight.any(1).sum() for branch in (model.cheap, model.costly)]
    assert alive[0] == 20 and alive[1] < 18


@torch.no_grad()
def halved(model, inputs):
    """The share of its multiply-adds that is left once the second half of each layer's filters is dead."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.running_mean.normal_(), module.bias.uniform_(0.1, 1)
        if isinstance(module, nn.BatchNorm2d | nn.Conv2d) and len(module.weight) > 2:
            for tensor in module.parameters():
                tensor[len(tensor) // 2 :] = 0
    small = qsgmc.compact(model.eval(), inputs)
    torch.testing.assert_close(small(**inputs), model(**inputs), rtol=1e-4, atol=1e-4)
    return multiply_adds(small, inputs)


@pytest.mark.slow
def test_half_of_each_layer_leaves_what_a_network_of_half_the_width_needs():
    inputs, mobile = {"x": torch.randn(2, 3, 32, 32)}, vision("mobilenet_v2", width_mult=0.5, round_nearest=1)
    last = 160 * 640 + 640 * 10  # torchvision does not narrow the last layer
    assert halved(vision("mobilenet_v2"), inputs) == multiply_adds(mobile, inputs) - 2 * last
    whole, stem, head = multiply_adds(vision("resnet18"), inputs), 2 * 16 * 16 * 64 * 3 * 49, 2 * 512 * 10
    assert halved(vision("resnet18"), inputs) == (whole - stem - head) / 4 + (stem + head) / 2
    unet = UNet()
    unet.up.weight.data[:, 4:], unet.up.bias.data[4:] = 0, 0
    assert halved(unet, inputs) == multiply_adds(UNet(4), inputs)


@pytest.mark.slow
def test_a_dense_net_loses_the_channels_that_no_layer_reads():
    model, inputs = vision("densenet121").eval(), {"x": torch.randn(2, 3, 32, 32)}
    for norm in (module for module in model.modules() if isinstance(module, nn.BatchNorm2d)):
        norm.weight.data[::2] = 0
    small = qsgmc.compact(model, inputs)
    torch.testing.assert_close(small(**inputs), model(**inputs), rtol=1e-4, atol=1e-4)
    narrow = vision("DenseNet", growth_rate=16, num_init_features=32)
    assert multiply_adds(small, inputs) == multiply_adds(narrow, inputs)


class Digits:
    """Four layers of convolution and BatchNorm on scikit-learn's digits."""

    def __init__(self, seed=0):
        from sklearn.datasets import load_digits

        images, labels = map(torch.tensor, load_digits(return_X_y=True))
        self.x, self.y = images.float().view(-1, 1, 8, 8) / 8, labels
        torch.manual_seed(seed)
        layers = block(1, 12), block(12, 12, stride=2), block(12, 24), block(24, 24, stride=2)
        self.model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(24, 10))

    def begin(self, steps, cost=0.25, **options):
        self.sampler = qsgmc.QSGNHT(self.model.parameters(), **{"lr": 0.05, "num_data": 1500, "seed": 0} | options)
        self.schedule = Slim(self.sampler, steps, self.model, self.x[:1], cost=cost)
        return self

    def run(self, steps):
        for _ in range(steps):
            rows = torch.randint(1500, (32,), generator=torch.Generator().manual_seed(self.schedule.last_epoch))
            self.sampler.zero_grad()
            F.cross_entropy(self.model.train()(self.x[rows]), self.y[rows]).backward()
            self.sampler.step()
            self.schedule.step()
        return self

    def accuracy(self, model):
        return model.eval()(self.x[1500:]).argmax(1).eq(self.y[1500:]).float().mean()


@pytest.mark.parametrize(("start", "options"), [("trained", {}), ("cold", {"lr": 0.01, "warmup": 100})])
@pytest.mark.slow
def test_a_batchnorm_network_keeps_its_accuracy(start, options):
    job = Digits().begin(300, cost=1).run(300) if start == "trained" else Digits()
    small = qsgmc.compact(job.begin(500, **options).run(500).model, job.x[:1])
    assert job.accuracy(small) > 0.9
    assert 0.225 <= multiply_adds(small, {"input": job.x}) / multiply_adds(job.model, {"input": job.x}) <= 0.25


def test_the_manuals_recipe_for_plain_layers_warns_under_batchnorm():
    job = Digits()
    job.sampler = qsgmc.QSGNHT(job.model.parameters(), lr=0.05, num_data=1500, prior=qsgmc.priors.GroupLp(1.0))
    job.schedule = qsgmc.schedules.Sparsify(job.sampler, 100, keep=4000)
    with pytest.warns(SamplerWarning, match=r"units of 4 weights.*Use schedules\.Slim"):
        job.run(2)


def test_it_keeps_the_units_that_matter_whatever_their_layers_scale():
    x, survivors = torch.randn(256, 8), []
    for scale in (1.0, 1e-3):
        model = nn.Sequential(nn.Linear(8, 8, bias=False), nn.ReLU(), nn.Linear(8, 1, bias=False))
        model[0].weight.data, model[2].weight.data = torch.eye(8) * scale, torch.ones(1, 8) * scale
        sampler = qsgmc.QSGNHT(model.parameters(), lr=0.02 * scale**2, num_data=256, seed=0)
        schedule = Slim(sampler, 100, model, x[:1], cost=0.26)
        for _ in range(100):
            sampler.zero_grad()
            F.mse_loss(model(x)[:, 0] / scale**2, x[:, [2, 5]].relu().sum(1)).backward()
            sampler.step()
            schedule.step()
        survivors.append(model[2].weight[0].nonzero().flatten().tolist())
    assert survivors == [[2, 5]] * 2


def test_it_resumes_bit_for_bit():
    whole, first, second = Digits().begin(20).run(20), Digits().begin(20).run(7), Digits(seed=1).begin(20)
    for name in ("schedule", "model", "sampler"):
        torch.save(getattr(first, name).state_dict(), saved := io.BytesIO())
        getattr(second, name).load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert_same(second.run(13).model.state_dict(), whole.model.state_dict())
    with pytest.raises(ValueError, match=r"cost=0\.25, but this Slim has 0\.5"):
        Digits().begin(20, cost=0.5).schedule.load_state_dict(first.schedule.state_dict())


def test_a_stored_state_still_names_the_same_channels():
    job, stored = Digits().begin(20), torch.load(FIXTURES / "slim-1.pt", weights_only=True)
    job.schedule.load_state_dict(stored["schedule"])
    job.run(1)
    assert [layer[1].weight.ne(0).tolist() for layer in job.model[:4]] == stored["alive"]


def test_no_layer_becomes_empty_at_the_least_cost_and_a_lower_one_is_refused():
    job, least = Digits(), (64 * 9 + 2 * 16 * 9 + 4 * 9 + 10) / (9 * (64 * 12 + 16 * 144 + 16 * 288 + 4 * 576) + 240)
    before = copy.deepcopy(job.model.state_dict())
    with pytest.raises(ValueError, match=f"cannot be reached.*needs {least:.3g} of"):
        job.begin(10, cost=0.99 * least)
    assert_same(job.model.state_dict(), before)
    small = qsgmc.compact(job.begin(10, cost=1.001 * least).run(10).model, job.x[:1])
    assert [module.out_channels for module in small.modules() if isinstance(module, nn.Conv2d)] == [1] * 4


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.soft, self.counted, self.frozen, self.free, self.head = (nn.Linear(12, 12) for _ in range(5))
        self.frozen.bias.requires_grad_(False)

    def forward(self, x):
        y = self.counted(self.soft(x).softmax(-1))
        return self.head(self.free(self.frozen(y / y.shape[1]).relu()).relu())


def test_it_names_at_once_what_it_cannot_slim():
    sampler = qsgmc.SGLD((model := Awkward()).parameters(), num_data=1)
    reasons = r"soft, which reach softmax; counted, which reach code that names its size; frozen, which reach frozen\.b"
    with pytest.warns(SamplerWarning, match=reasons):
        Slim(sampler, 10, model, torch.ones(1, 12), cost=0.8)
    with pytest.raises(ValueError, match=f"cannot be reached.*{reasons}"):
        Slim(sampler, 10, model, torch.ones(1, 12), cost=0.5)
