"""The rules of docs/architecture.md."""

import ast
import re
from collections import Counter

import pytest
import torch
from helpers import ROOT, python
from mutants import MUTANTS

import qsgmc
from qsgmc.draws.stores.memory import MemoryStore
from qsgmc.langevin.backends.torch_ops import TorchBackend

SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "src" / "qsgmc").rglob("*.py")}
# Each may import only from those before it.
LAYERS = [
    "compat",
    "native",
    "tracing",
    "langevin",
    "health",
    "hamiltonian",
    "samplers",
    "draws",
    "fitting",
    "inference",
    "pruning",
    "integrations",
]
# The public modules that may import from any layer.
FRONTS = ("__init__.py", "cli.py", "schedules.py")


@pytest.mark.slow
def test_import_is_quiet_and_light():
    extras = (
        "{'numba', 'llvmlite', 'arviz', 'matplotlib', 'torchvision', 'pyro', 'pandas', 'transformers', 'lightning'}"
    )
    state = "(torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist())"
    code = f"import sys, torch; before = {state}; import qsgmc; assert before == {state}"
    code += f"; assert not {extras} & set(sys.modules)"
    assert python("-c", code) == ""


def private_names(tree):
    """Those that a module defines, as functions, variables or attributes."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            found.add(node.attr)
    return {name for name in found if re.match(r"_[^_]", name)}


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def test_no_module_reaches_into_anothers_private_members():
    defined = {path: private_names(tree) for path, tree in SOURCES.items()}
    for path, tree in SOURCES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and not is_own(node)}
        used |= {name.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for name in node.names}
        assert used & set.union(*defined.values()) <= defined[path], path


def test_imports_point_one_way():
    for path, tree in SOURCES.items():
        top = path.relative_to(ROOT / "src" / "qsgmc").parts[0]
        later = LAYERS[LAYERS.index(top) + 1 :] if top in LAYERS else LAYERS * (top not in FRONTS)
        modules = [node.module or "" for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
        assert [module for module in modules if module.partition(".")[0] in later] == [], path


def test_a_new_backend_needs_no_edit_elsewhere():
    class Picky(TorchBackend):
        priority, steps = 0, 0

        @classmethod
        def takes(cls, slot):
            return slot.weights.shape == (1, 7, 1, 7, 1)

        def move(self, *arguments):
            Picky.steps += 1
            return super().move(*arguments)

    x = torch.zeros(1, 7, 1, 7, 1, requires_grad=True)
    x.grad = torch.ones_like(x)
    qsgmc.QSGNHT([x], num_data=1).step()
    assert Picky.steps == 1 and x.all()


def test_a_new_store_needs_no_edit_elsewhere():
    class Twice(MemoryStore):
        priority = 0

        @classmethod
        def takes(cls, destination):
            return destination == "twice://"

        def append(self, draw):
            super().append(draw), super().append(draw)

    x = torch.zeros(1, requires_grad=True)
    x.grad, sampler = torch.ones(1), qsgmc.SGLD([x], num_data=1)
    collector = qsgmc.SampleCollector(sampler, {"x": x}, directory="twice://")
    sampler.step()
    assert collector.samples["x"].shape == (1, 2, 1)


def test_the_mutants_still_fit_the_source():
    for name, (file, line, *_) in MUTANTS.items():
        assert (ROOT / "src" / "qsgmc" / file).read_text(encoding="utf-8").count(line) == 1, name


def test_the_top_folder_holds_only_public_modules():
    public = {"__init__", "__main__", "cli", "chains", *qsgmc.__all__}
    assert {path.stem for path in (ROOT / "src" / "qsgmc").glob("*.py")} <= public


def test_no_two_classes_share_a_name():
    classes = [node for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    # Each framework's callback has this public name.
    assert {name for name, count in counts.items() if count > 1} == {"CollectSamples"}
