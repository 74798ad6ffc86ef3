"""Sparsify, prune, sample and compact a small convolutional network, on scikit-learn's 8 by 8 digits."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import qsgmc
from qsgmc.priors import Normal
from qsgmc.schedules import Sparsify

torch.manual_seed(0)
digits, order = load_digits(), torch.randperm(1797)
images = (torch.tensor(digits.images, dtype=torch.float32)[order, None] - 5) / 6
labels = torch.tensor(digits.target)[order]
size, steps = 1400, 1000
model = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))


def train_one_batch(sampler):
    rows = torch.randint(size, (64,))
    sampler.zero_grad()
    F.cross_entropy(model(images[rows]), labels[rows]).backward()
    sampler.step()


# 1. Sparsify, under a prior whose strength is steered until about 400 weights are left.
sampler = qsgmc.QSGNHT(model.parameters(), lr=0.03, num_data=size)
schedule = Sparsify(sampler, steps, keep=400)
for _ in range(steps):
    train_one_batch(sampler)
    schedule.step()

# 2. Prune.
report = qsgmc.prune(model, keep=400)

# 3. Sample the survivors, with a new sampler since the parameters have new shapes.
sampler = qsgmc.QSGNHT(
    model.parameters(), lr=0.003, num_data=size, prior=Normal("learned"), warmup=200, noise_share=0.4
)
collector = qsgmc.SampleCollector(sampler, model, thin=50)
for _ in range(6000):
    train_one_batch(sampler)

probabilities, _ = qsgmc.predict(model, collector.samples, images[size:], transform=lambda out: out.softmax(-1))
accuracy = (probabilities.argmax(1) == labels[size:]).float().mean()
print(f"{report.kept} of {report.total} weights left ({report.compression:.0f}x), test accuracy {accuracy:.1%}")

# 4. Compact the last draw into a plain module without its dead channels and features.
small = qsgmc.compact(model, images[:2])
print({name: tuple(weight.shape) for name, weight in small.named_parameters() if weight.ndim > 1})
