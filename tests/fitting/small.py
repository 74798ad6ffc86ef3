"""Small models and data for the tests of `fit` and `Posterior`."""

import warnings

import torch
import torch.nn.functional as F
from torch import nn

import qsgmc


def blobs(rows=240, seed=0):
    """Three classes that overlap, in correlated inputs."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(rows) % 3
    inputs = 2 * torch.eye(4)[labels] + torch.randn(rows, 4, generator=generator)
    return inputs @ (torch.eye(4) + 0.5), labels


def trained(model, data, loss=F.cross_entropy, steps=150):
    optimizer = torch.optim.Adam([each for each in model.parameters() if each.requires_grad], 0.03)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(data[0]), data[1]).backward()
        optimizer.step()
    return model


class Encoder(nn.Module):
    """Frozen. `rows` counts what it and all of its copies have seen."""

    rows = 0

    def __init__(self, width=16):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, width))
        self.requires_grad_(False)

    def forward(self, inputs):
        Encoder.rows += inputs.shape[0] if not torch.compiler.is_compiling() else 0
        return self.layers(inputs)


def with_head():
    return nn.Sequential(Encoder(), nn.Linear(16, 3))


def head_draws(model, chains=2, draws=5):
    return {
        name: each.detach() + torch.randn(chains, draws, *each.shape)
        for name, each in model.named_parameters()
        if each.requires_grad
    }


@torch.no_grad()
def each_output(model, draws, inputs):
    flat = {name: each.flatten(0, 1) for name, each in draws.items()}
    each = zip(*flat.values(), strict=True)
    return torch.stack([torch.func.functional_call(model, dict(zip(flat, one, strict=True)), inputs) for one in each])


class Counted:
    """A likelihood that counts the steps, and presses Ctrl-C at `stop`."""

    def __init__(self, stop=None):
        self.steps, self.stop = 0, stop

    def __call__(self, outputs, targets):
        self.steps += outputs.requires_grad
        if self.steps == self.stop:
            raise KeyboardInterrupt
        return F.cross_entropy(outputs, targets, reduction="none")


def brief_fit(model, data, likelihood="classification", **options):
    """Too short to be trusted, and with its warnings off."""
    with warnings.catch_warnings(action="ignore", category=qsgmc.SamplerWarning):
        return qsgmc.fit(model, data, likelihood, **{"draws": 4, "max_steps": 30, "progress": False} | options)
