"""Untrained networks on small, noisy tables, with targets in their own units."""

import warnings

import pytest
import torch
from fitting.small import brief_fit
from helpers import assert_same
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from torch import nn

import qsgmc
from qsgmc import SamplerWarning
from qsgmc.fitting.chain import Chain


def diabetes(rows):
    inputs, targets = (torch.tensor(each).float() for each in load_diabetes(return_X_y=True))
    return inputs[:rows] / inputs.std(0), targets[:rows]


def network(outputs=1, *last):
    return nn.Sequential(nn.Linear(10, 50), nn.ReLU(), nn.Linear(50, 50), nn.ReLU(), nn.Linear(50, outputs), *last)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2000, 1e-6])
def test_it_predicts_as_well_as_a_ridge_regression_and_keeps_its_noise(unit):
    inputs, targets = diabetes(442)
    train, validation, test = ((inputs[part], unit * targets[part]) for part in torch.arange(442).split([150, 80, 212]))
    with warnings.catch_warnings(action="error", category=SamplerWarning):
        posterior = qsgmc.fit(network(), train, "regression", validation=validation, progress=False)
    ridge = (torch.tensor(RidgeCV().fit(*train).predict(test[0])) - test[1]).square().mean().sqrt()
    assert (posterior(test[0]).mean[:, 0] - test[1]).square().mean().sqrt() < 1.1 * ridge
    assert 0.7 < posterior.samples["noise_sd"].mean() / ridge < 1.3


@pytest.mark.parametrize("columns", [1, 2])
def test_the_units_of_the_targets_change_only_those_of_the_predictions(columns):
    """They are powers of two, since a descent magnifies any rounding."""
    (inputs, targets), model = diabetes(100), network(columns)
    targets, unit = torch.stack([targets + 1e4, targets.log()], 1)[:, :columns], torch.tensor([2**13, 2**-17])[:columns]
    first, second = (brief_fit(model, (inputs, y), "regression", seed=0)(inputs) for y in (targets, unit * targets))
    torch.testing.assert_close((second.mean / unit, second.std / unit), (first.mean, first.std))
    assert ((first.mean - targets).mean(0).abs() < targets.std(0)).all()


def test_outputs_that_cannot_reach_the_targets_warn_until_those_are_standardised():
    inputs, targets = diabetes(100)

    def said(targets):
        with pytest.warns(SamplerWarning) as caught:
            qsgmc.fit(network(1, nn.LeakyReLU(0.5)), (inputs, targets), "regression", max_steps=30, progress=False)
        return any("times the sd of the targets" in str(each.message) for each in caught)

    assert said(2000 * targets) and not said((targets - targets.mean()) / targets.std())


def test_inputs_in_the_thousands_warn_until_they_are_standardised():
    inputs, targets = diabetes(100)
    for scale, warns in ((3000, True), (1, False)):
        with pytest.warns(SamplerWarning) as caught:
            qsgmc.fit(network(2), (scale * inputs, (targets > 140).long()), "classification", max_steps=2)
        assert any("Standardise each input" in str(each.message) for each in caught) is warns


def test_a_line_that_was_fitted_in_large_units_keeps_them():
    (inputs, targets), model = diabetes(200), nn.Linear(10, 1)
    ridge = RidgeCV().fit(inputs, 2000 * targets)
    model.load_state_dict({"weight": torch.tensor(ridge.coef_[None]), "bias": torch.tensor([ridge.intercept_])})
    found = brief_fit(model, (inputs, 2000 * targets), "regression")(inputs).mean[:, 0] / 2000
    assert (found - targets).square().mean().sqrt() < 0.85 * targets.std()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [170, 330])
def test_a_descent_that_stops_early_goes_on_bit_for_bit(stop, tmp_path, monkeypatch):
    monkeypatch.setattr("qsgmc.fitting.checkpoint._SHARE", 1.0)
    call = {"model": network(), "data": diabetes(60), "likelihood": "regression", "seed": 0, "max_steps": 1200}
    whole, honest = brief_fit(**call).samples, Chain.step

    def interrupted(chain):
        if chain.steps == stop:
            raise KeyboardInterrupt
        honest(chain)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chain, "step", interrupted)
        brief_fit(**call, directory=tmp_path)
    assert_same(brief_fit(**call, directory=tmp_path).samples, whole)
