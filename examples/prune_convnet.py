"""Sparsify, prune and sample a small convolutional network, on scikit-learn's 8 by 8 digits."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import qsgmc
from qsgmc.priors import Lp, Normal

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


# 1. Sparsify: at temperature 0, with the prior on the weights alone, and ramped up.
groups = [{"params": [p for p in model.parameters() if (p.ndim > 1) == wanted]} for wanted in (True, False)]
sampler = qsgmc.QSGNHT(groups, lr=0.03, num_data=size, temperature=0)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(sampler, steps)
for step in range(steps):
    sampler.param_groups[0]["prior"] = Lp(strength=2.0 * min(1, 3 * step / steps), smoothing=0.01)
    train_one_batch(sampler)
    schedule.step()

# 2. Prune.
report = qsgmc.prune(model, threshold=0.01)

# 3. Sample the survivors, with a new sampler since the parameters have new shapes.
sampler = qsgmc.QSGNHT(model.parameters(), lr=0.003, num_data=size, prior=Normal(std=1.0), warmup=300)
collector = qsgmc.SampleCollector(sampler, model, thin=10)
for _ in range(600):
    train_one_batch(sampler)

probabilities, _ = qsgmc.predict(model, collector.samples, images[size:], transform=lambda out: out.softmax(-1))
accuracy = (probabilities.argmax(1) == labels[size:]).float().mean()
print(f"{report.kept} of {report.total} weights left ({report.compression:.0f}x), test accuracy {accuracy:.1%}")
