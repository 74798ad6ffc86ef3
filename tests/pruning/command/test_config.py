"""The settings of a pruning run, and the shipped configs."""

import pytest
from helpers import ROOT

from qsgmc.pruning.command.config import Config, from_table, read_config


def test_open_settings_follow_the_size_of_the_data():
    small, full = Config().sized(5000), Config().sized(60_000)
    assert (small.sparsify.strength, small.sparsify.batches + small.sample.batches) == (2.5, 2000)
    assert full.sparsify == read_config(ROOT / "configs" / "paper-budget.toml").sized(1).sparsify


@pytest.mark.parametrize(
    ("table", "strength"),
    [
        ({"prune": {"keep": 9}}, 16),
        ({"format": 1, "prune": {"keep": 9}}, 16),
        ({"format": 2}, 16),
        ({"format": 2, "prune": {"keep": 9}, "sparsify": {"strength": 3}}, 3),
        ({"format": 2, "prune": {"keep": 9}}, None),
        ({"network": "mlp", "prune": {"keep": 9}}, None),
        ({"prune": {"units": [9]}}, None),
    ],
)
def test_only_a_config_of_format_2_with_a_size_is_steered(table, strength):
    config = from_table(table).sized(60_000)
    assert config.sparsify.strength == strength and from_table(config.as_table()) == config


@pytest.mark.parametrize(
    ("name", "epochs", "weights"),
    [
        ("paper-budget", 5000 * 64 / 60_000, 1588),
        ("smallest", 30, 794),
        ("accurate", 30, 2268),
        ("mlp-1588", 30, 1588),
        ("mlp-397", 100, 397),
        ("mlp-397-taught", 100, 397),
        ("mlp-1000", 30, 1000),
        ("lenet5", 30, 1540),
        ("lenet5-1000", 30, 1000),
    ],
)
def test_shipped_configs_keep_to_their_budgets(name, epochs, weights):
    config = read_config(ROOT / "configs" / f"{name}.toml")
    batches = config.teacher.batches + config.sparsify.batches + config.sample.batches
    assert batches * config.batch_size / 60_000 <= epochs
    assert 0 < config.prune.keep <= weights and (config.sampler, config.validation) == ("qsgnht", 0)


def test_the_structured_config_keeps_to_its_multiply_adds():
    first, second, hidden = read_config(ROOT / "configs" / "lenet5-structured.toml").prune.units
    assert 25 * first * (24 * 24 + second * 8 * 8) + hidden * (second * 4 * 4 + 10) <= 158_000
