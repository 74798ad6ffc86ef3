import importlib

import pytest
import torch
from helpers import ROOT

import qsgmc
from benchmarks import airfoil_gradient, tasks

NAMES = sorted(path.stem for path in (ROOT / "configs" / "benchmarks").glob("*.toml"))


@pytest.mark.parametrize("name", NAMES)
def test_quick_mode_writes_a_table_and_a_picture(name, tmp_path, data):
    arguments = ["--quick", "--out", str(tmp_path)]
    if name == "posteriordb":
        arguments += ["--data-dir", str(data("posteriordb").parent)]
    main = importlib.import_module(f"benchmarks.{name}").main
    main(arguments)
    assert "| --- |" in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(arguments)


def test_the_airfoil_gradient_is_autograds():
    chains, x, y = (
        qsgmc.Chains([tasks.perceptron([5, 16, 16, 16, 16, 2]) for _ in range(3)]),
        torch.randn(300, 5),
        torch.randn(300),
    )
    expected = torch.autograd.grad(3 * tasks.gaussian_loss(chains(x), y), list(chains.parameters()))
    airfoil_gradient.backward(chains, x, y)
    torch.testing.assert_close([p.grad for p in chains.parameters()], list(expected))
