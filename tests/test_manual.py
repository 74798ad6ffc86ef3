"""Every example and every Python snippet of the manual runs, and the package works from a wheel."""

import re
import runpy
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import ENV, ROOT, python

import qsgmc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What each guide says of its result.
GUIDES = {
    "modes": lambda v: (
        v["evidence"][2][0] + 30 < v["evidence"][3][0] == pytest.approx(v["evidence"][4][0], abs=1)
        and ((v["fits"][3]["means"].argsort(2)[..., :2] @ torch.tensor([3, 1])).unique(return_counts=True)[1] - 667)
        .abs()
        .max()
        < 120
    ),
    "regression": lambda v: 0.82 < v["coverage"][-2] < 0.97 and v["table"]["r_hat"].median() < 1.1,
    "classification": lambda v: (
        v["nll"]["posterior"] < v["nll"]["trained"]
        and v["unfamiliar"].disagreement.median() > 2 * v["familiar"].disagreement.median()
    ),
    "fine-tuning": lambda v: (
        v["found"]["posterior"][2].mean() < v["found"]["trained"][2].mean() and len(v["answers"]) == 6
    ),
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets_run_in_order(page):
    scope = {"__name__": "__main__"}
    for number, snippet in enumerate(snippets(page), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), scope)
    kinds = qsgmc.SampleCollector | qsgmc.Samples | qsgmc.Posterior
    assert page.stem in GUIDES or any(isinstance(value, kinds) for value in scope.values())
    if page.stem in GUIDES:
        assert GUIDES[page.stem](scope) and Path(f"{page.stem}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (qsgmc, qsgmc.constraints, qsgmc.mass, qsgmc.priors, qsgmc.schedules):
        assert [name for name in module.__all__ if name not in text] == []


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_sparse_regression_example():
    assert example("sparse_regression")["found"] == [2, 7, 11]


@pytest.mark.slow
def test_convnet_example():
    result = example("prune_convnet")
    assert result["report"].compression > 5 and result["accuracy"] > 0.93


@pytest.mark.parametrize("flags", [[], ["--fsdp"]])
@pytest.mark.slow
def test_torchrun_example(flags, tmp_path, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setitem(ENV, "GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    launch = ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1", "--master-port", port, "--nproc-per-node", 2]
    python(
        *launch,
        ROOT / "tests" / "nccl_rules.py",
        ROOT / "examples" / "distributed.py",
        *flags,
        "--out",
        tmp_path / "draws",
    )
    weights = qsgmc.Samples.load(tmp_path / "draws")["weight"].mean((0, 1, 2))
    assert weights.tolist() == pytest.approx([1, -2, 0.5], abs=0.15)


WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["torchvision", "matplotlib", "arviz", "scipy", "pandas"]))
sys.path.insert(0, "installed")
import qsgmc
assert "installed" in qsgmc.__file__
print("chances", runpy.run_path("first_example.py")["mean"].shape)
sys.argv = ["qsgmc", "prune", "short.toml", "--out", "run"]
runpy.run_module("qsgmc", run_name="__main__")
"""


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_with_no_extras(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    (tmp_path / "short.toml").write_text("sparsify.batches = 20\nsample.batches = 20")
    (tmp_path / "first_example.py").write_text(snippets(ROOT / "README.md")[0])
    printed = python("-c", WITHOUT_EXTRAS)
    assert "chances torch.Size([5, 2])" in printed and "compression" in printed
    files = ["compact.pt2", "model.safetensors", "result.json", "sparse.safetensors", "timing.json"]
    assert sorted(path.name for path in (tmp_path / "run").iterdir()) == files
    assert (tmp_path / "installed" / "qsgmc" / "py.typed").exists()
