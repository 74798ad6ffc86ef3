"""Exact draws for a linear model in which 3 of 20 features matter, under an l-1/2 prior."""

import torch
from torch.distributions import Normal, constraints

import qsgmc
from qsgmc.priors import Lp

torch.manual_seed(0)
features = torch.randn(60, 20)
truth = torch.zeros(20)
truth[[2, 7, 11]] = torch.tensor([2.0, -1.5, 1.0])
targets = features @ truth + 0.5 * torch.randn(60)


def log_prob(values):
    return Normal(features @ values["weights"], values["noise"]).log_prob(targets).sum()


samples = qsgmc.sample(
    log_prob,
    {"weights": torch.zeros(20), "noise": torch.tensor(1.0)},
    priors={"weights": Lp(strength=8.0), "noise": qsgmc.priors.Normal(std=1.0)},
    constraints={"noise": constraints.positive},
    chains=16,
    warmup=300,
    draws=200,
)
print(samples.summary().round(2))
low, high = samples["weights"].flatten(0, 1).quantile(torch.tensor([0.005, 0.995]), dim=0)
found = ((low > 0) | (high < 0)).nonzero().flatten().tolist()
print("features whose 99% interval leaves out zero:", found)
