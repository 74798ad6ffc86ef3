"""A regression network whose uncertainty grows away from the data. Writes regression.png."""

import torch
from matplotlib.figure import Figure
from torch import nn

import qsgmc
from qsgmc.priors import Normal

NOISE = 0.2

torch.manual_seed(0)
inputs = torch.cat([torch.rand(50, 1) * 1.5 - 2.5, torch.rand(50, 1) * 1.5 + 1])
targets = torch.sin(2 * inputs) + NOISE * torch.randn_like(inputs)
model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))

sampler = qsgmc.QSGNHT(model.parameters(), lr=0.01, num_data=len(inputs), prior=Normal(std=1.5), warmup=1500)
collector = qsgmc.SampleCollector(sampler, model, thin=30)
for _ in range(6000):
    rows = torch.randint(len(inputs), (50,))
    sampler.zero_grad()
    # The mean negative log-likelihood of a normal error.
    ((model(inputs[rows]) - targets[rows]).square().mean() / (2 * NOISE**2)).backward()
    sampler.step()

grid = torch.linspace(-4, 4, 201)
mean, std = (values[:, 0] for values in qsgmc.predict(model, collector.samples, grid[:, None]))
near, between = std[(grid.abs() - 1.75).abs() < 0.5].mean(), std[grid.abs() < 0.5].mean()
print(f"standard deviation near the data {near:.2f}, in the gap {between:.2f}")

figure = Figure(figsize=(6, 3.2), layout="constrained")
axes = figure.subplots()
axes.fill_between(grid, mean - 2 * std, mean + 2 * std, alpha=0.25, label="two standard deviations")
axes.plot(grid, mean, label="posterior mean")
axes.plot(inputs, targets, "k.", markersize=3, label="data")
axes.legend()
figure.savefig("regression.png")
