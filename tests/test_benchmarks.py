import importlib

import pytest
import torch
from helpers import ROOT

import qsgmc
from benchmarks import airfoil_gradient, harness, speed, speed_on_gpu, tasks
from qsgmc.langevin.backends.triton_gpu import TritonBackend

NAMES = sorted(path.stem for path in (ROOT / "configs" / "benchmarks").glob("*.toml"))
# These need a process without Triton's interpreter, which test_triton_builds.py gives them.
NAMES = [name for name in NAMES if name not in ("kernel_code", "host")]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_quick_mode_writes_a_table_and_a_picture(name, tmp_path, data):
    arguments = ["--quick", "--out", str(tmp_path)]
    if folder := {
        "posteriordb": "posteriordb",
        "pretrained": "clinc150",
        "cutting": "clinc150",
        "full_batches": "uci",
    }.get(name):
        arguments += ["--data-dir", str(data(folder).parent)]
    main = importlib.import_module(f"benchmarks.{name}").main
    main(arguments)
    assert "| --- |" in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(arguments)


@pytest.mark.slow
def test_the_gpu_benchmark_checks_the_kernel_and_then_times_it(tmp_path, monkeypatch, capsys):
    pytest.importorskip("triton")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    monkeypatch.setattr(speed_on_gpu, "DTYPES", [torch.float32])

    def run(out):
        speed_on_gpu.run(harness.Bench("speed", None, ["--quick", "--device", device, "--out", str(out)], True))

    run(tmp_path / "sound")
    assert "| Adam, fused |" in capsys.readouterr().out
    honest = TritonBackend.check
    monkeypatch.setattr(TritonBackend, "check", lambda self, found, seed, step: honest(self, found, seed + 1, step))
    with pytest.raises(SystemExit):
        run(tmp_path / "broken")
    with pytest.raises(SystemExit):
        speed.main(["--device", "cuda:99"])
    printed = capsys.readouterr()
    assert "Adam" not in printed.out and "does not take" in printed.err and "not available" in printed.err


def test_a_timing_counts_the_work_that_a_device_has_left(monkeypatch):
    clock, queued = [0], [100]
    monkeypatch.setattr(harness.time, "perf_counter", lambda: clock[0])

    def wait():
        while queued:
            clock[0] += queued.pop()

    actions = {"short": lambda: queued.append(1), "long": lambda: queued.append(5)}
    assert harness.side_by_side(actions, 1, 3, wait) == {"short": 1, "long": 5}


@pytest.mark.slow
def test_the_airfoil_gradient_is_autograds():
    chains, x, y = (
        qsgmc.Chains([tasks.perceptron([5, 16, 16, 16, 16, 2]) for _ in range(3)]),
        torch.randn(300, 5),
        torch.randn(300),
    )
    expected = torch.autograd.grad(3 * tasks.gaussian_loss(chains(x), y), list(chains.parameters()))
    airfoil_gradient.backward(chains, x, y)
    torch.testing.assert_close([p.grad for p in chains.parameters()], list(expected))
