import functools
import gzip
import hashlib
import http.server
import json
import shutil
import signal
import struct
import subprocess
import sys
import threading
import time

import pytest
import torch
from helpers import ENV, FIXTURES, ROOT
from safetensors import safe_open
from safetensors.torch import load_file
from torch.utils.flop_counter import FlopCounterMode

from qsgmc.cli import main
from qsgmc.pruning.command import checkpoint, job
from qsgmc.pruning.command import data as datasets
from qsgmc.pruning.command.config import SAMPLERS, TeacherSettings, from_table, read_config
from qsgmc.pruning.command.network import LeNet5, Network
from qsgmc.pruning.command.stage import distilled
from qsgmc.pruning.command.training import PruningRun

SHORT = "# Größe\n[sparsify]\nbatches = 60\n[prune]\nkeep = 20000\n[sample]\nbatches = 30\ndraws = 5\n"
IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


@pytest.fixture
def config(tmp_path):
    (tmp_path / "short.toml").write_text(SHORT, encoding="utf-8")
    return tmp_path / "short.toml"


@pytest.fixture
def flat(tmp_path):
    """The sample as a flat folder of unzipped files."""
    (tmp_path / "flat").mkdir()
    for path in datasets._SAMPLE.glob("*.gz"):
        (tmp_path / "flat" / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return tmp_path / "flat"


def prune(*args):
    return main(["prune", *map(str, args)])


@pytest.fixture
def refused(capsys):
    def run(*args):
        assert prune(*args) == 1
        (line,) = capsys.readouterr().err.rpartition("\r")[2].splitlines()
        return line

    return run


@pytest.mark.slow
def test_default_run_writes_a_model_that_stands_alone(tmp_path, capsys, device):
    assert prune("--out", tmp_path, "--device", device) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("a sample of MNIST", "--dataset mnist", "compression", "ensemble", "NLL"))
    result, w = json.loads((tmp_path / "result.json").read_text()), load_file(tmp_path / "model.safetensors")
    test = datasets.load("sample", None)[1]
    hidden = ((test.images / 255 - 0.1307) / 0.3081 @ w["fc1.weight"].T + w["fc1.bias"]).relu()
    accuracy = ((hidden @ w["fc2.weight"].T + w["fc2.bias"]).argmax(1) == test.labels).double().mean().item()
    assert accuracy == pytest.approx(result["posterior_mean"]["accuracy"], abs=0.0011) and accuracy > 0.9
    assert (
        result["compression"] == 158_800 / int(w["fc1.weight"].count_nonzero() + w["fc2.weight"].count_nonzero()) > 54.2
    )
    assert result["batches"] == sum(result["config"][stage]["batches"] for stage in ("sparsify", "sample"))
    files = ["compact.pt2", "model.safetensors", "pruning.png", "result.json", "sparse.safetensors", "timing.json"]
    assert sorted(path.name for path in tmp_path.iterdir()) == files
    assert "158,800" in printed and "times as fast" in printed
    assert_the_files_hold_one_network(tmp_path, Network(), (784,))


def assert_the_files_hold_one_network(out, model, shape):
    """Read as the manual says, and with the sizes that the result gives."""
    costs, dense = json.loads((out / job.RESULT).read_text())["costs"], load_file(out / job.MODEL)
    sizes = [(out / name).stat().st_size for name in (job.MODEL, job.COMPACT, job.SPARSE)]
    assert sizes == [costs["dense"]["bytes"], costs["compact"]["bytes"], costs["sparse_bytes"]]
    torch.testing.assert_close(read_sparse(out / job.SPARSE), dense, rtol=0, atol=0)
    model.load_state_dict(dense)
    small, x = torch.export.load(out / job.COMPACT).module(), torch.randn(3, *shape)
    with FlopCounterMode(display=False) as counter:
        torch.testing.assert_close(small(x), model(x), rtol=1e-4, atol=1e-4)
    assert counter.get_total_flops() == 6 * (costs["dense"]["multiply_adds"] + costs["compact"]["multiply_adds"])
    assert str(ROOT).encode() not in (out / job.COMPACT).read_bytes()


def read_sparse(path):
    with safe_open(path, "pt") as file:
        shapes, tensors = json.loads(file.metadata()["shapes"]), load_file(path)
    for name, shape in shapes.items():
        tensors[name] = torch.zeros(shape)
        tensors[name].view(-1)[tensors.pop(f"{name}.positions")] = tensors.pop(f"{name}.values")
    return tensors


@pytest.mark.slow
def test_a_structured_lenet_run_of_format_2_goes_on_to_its_units(tmp_path, capsys):
    out = shutil.copytree(FIXTURES / "run-2", tmp_path / "run")
    assert prune("--resume", "--out", out) == 0
    stored = capsys.readouterr().out
    assert "1-20-50-500-10" in stored and "2,293,000" in stored and "times as fast" in stored
    assert sum(int(w.count_nonzero()) for w in read_sparse(out / job.SPARSE).values() if w.ndim > 1) == 300
    (out / job.RESULT).unlink()
    assert prune(FIXTURES / "config-2.toml", "--resume", "--out", out) == 0
    units = json.loads((out / job.RESULT).read_text())["costs"]["compact"]["units"]
    assert all(found <= most for found, most in zip(units, [1, 2, 3, 8, 10], strict=True))
    assert_the_files_hold_one_network(out, LeNet5(), (1, 28, 28))


@pytest.mark.filterwarnings("ignore:Sparsify ended")
@pytest.mark.parametrize(("sampler", "version"), [*((name, 1) for name in SAMPLERS), ("qsgnht", 2), ("paper", 2)])
@pytest.mark.slow
def test_every_sampler_learns_and_resumes_in_both_stages(sampler, version, config, tmp_path):
    settings = f'format = {version}\nsampler = "{sampler}"\nshift = 0.2\nvalidation = 500'
    config.write_text(f"{settings}\n{SHORT}", encoding="utf-8")
    splits = datasets.load("sample", None)
    run = PruningRun(read_config(config), *splits, torch.device("cpu"))
    while run.done < run.total:
        if run.done in (53, 82):
            state = run.state_dict()
            if version == 1:  # as the first release wrote it
                del state["schedule"]
            checkpoint.save(tmp_path / str(run.done), state)
        run.advance()
    result, _ = run.finish()
    assert result["ensemble"]["accuracy"] > 0.6 and result["scored_on"] == "validation"
    for stop in (53, 82):
        run = PruningRun(read_config(config), *splits, torch.device("cpu"))
        run.load_state_dict(checkpoint.load(tmp_path / str(stop)))
        while run.done < run.total:
            run.advance()
        assert run.finish()[0] == result


def test_a_taught_run_counts_its_teacher_and_resumes_in_each_stage(tmp_path):
    config, splits = read_config(FIXTURES / "config-3.toml"), datasets.load("sample", None)
    run = PruningRun(config, *splits, torch.device("cpu"))
    while run.done < run.total:
        if run.done in (10, 30, 50, 85):
            checkpoint.save(tmp_path / str(run.done), run.state_dict())
        run.advance()
    result, _ = run.finish()
    assert result["batches"] == 30 + 50 + 10 and result["posterior_mean"]["accuracy"] > 0.6
    assert from_table(result["config"]).teacher == config.teacher and result["config"]["format"] == 3
    for stop in (10, 30, 50, 85):
        run = PruningRun(config, *splits, torch.device("cpu"))
        run.load_state_dict(checkpoint.load(tmp_path / str(stop)))
        while run.done < run.total:
            run.advance()
        assert run.finish()[0] == result


def test_distillation_pulls_the_logits_towards_the_labels_and_the_teacher():
    logits, teachers, labels = torch.randn(3, 4, requires_grad=True), torch.randn(3, 4), torch.tensor([0, 3, 1])
    distilled(logits, labels, teachers, TeacherSettings(share=0.8, softening=2.0)).backward()
    hard, soft = logits.softmax(1) - torch.eye(4)[labels], (logits / 2).softmax(1) - (teachers / 2).softmax(1)
    torch.testing.assert_close(logits.grad, (0.2 * hard + 0.8 * 2 * soft) / 3)


@pytest.mark.slow
def test_resume_after_ctrl_c_and_after_a_kill(config, tmp_path, refused):
    config.write_text(SHORT.replace("60", "400"), encoding="utf-8")
    out = tmp_path / "broken"
    for stop, status, arguments in ((signal.SIGINT, 130, [config, "--seed", "3"]), (signal.SIGKILL, -9, ["--resume"])):
        code = "import sys, signal; signal.signal(2, signal.default_int_handler); from qsgmc import cli; "
        code += "cli.job.CHECKPOINT_SECONDS = 0.1; sys.exit(cli.main())"
        done = job.stored(out)["run"]["done"] if out.exists() else 0
        process = subprocess.Popen(
            [sys.executable, "-c", code, "prune", "--out", out, *arguments], env=ENV, stderr=subprocess.PIPE
        )
        while process.poll() is None and not (
            (out / job.CHECKPOINT).exists() and job.stored(out)["run"]["done"] > done
        ):
            time.sleep(0.05)
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1] and process.returncode == status
    assert "add --resume" in refused(config, "--out", out)
    assert "seed is 0, but was 3" in refused(config, "--out", out, "--resume")
    assert prune("--out", out, "--resume") == prune(config, "--seed", 3, "--out", tmp_path / "whole") == 0
    assert (out / "result.json").read_text() == (tmp_path / "whole" / "result.json").read_text()
    torch.testing.assert_close(load_file(out / job.MODEL), load_file(tmp_path / "whole" / job.MODEL), rtol=0, atol=0)
    assert "already holds a run" in refused("--out", out)
    assert prune("--out", out, "--resume") == 0


def test_format_1_runs_still_open(tmp_path, refused, capsys):
    out = shutil.copytree(FIXTURES / "run-1", tmp_path / "run")
    assert prune("--resume", "--out", out) == 0
    assert "weights left  300 of" in capsys.readouterr().out
    expected = json.loads((out / job.RESULT).read_text())
    (out / job.RESULT).unlink()
    assert prune(FIXTURES / "config-1.toml", "--resume", "--out", out) == 0
    assert json.loads((out / job.RESULT).read_text())["config"] == expected["config"]
    (out / job.RESULT).unlink()
    (out / job.CHECKPOINT).write_bytes((FIXTURES / "run-1" / job.CHECKPOINT).read_bytes()[:-1] + b"!")
    assert "checkpoint.safetensors is damaged" in refused("--resume", "--out", out)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sparsify]\nstrenght = 1", "did you mean 'sparsify.strength'"),
        ("[sparsfy]\nlr = 1", "did you mean 'sparsify'"),
        ("keep = 5", "did you mean 'prune.keep'"),
        ('sampler = "qsgnt"', "did you mean 'qsgnht'"),
        ('[sample]\nlr = "0.1"', "sample.lr must be a number"),
        ("[sample]\nlr = nan", "sample.lr must be a finite number above 0"),
        ("[sample]\nbatches = 1.5", "whole number"),
        ("seed = true", "whole number"),
        ("sample = 3", "must be a table"),
        ("batch_size = 9999", "at most the 5000"),
        ("validation = 5000", "below the 5000"),
        ("format = 4", "upgrade"),
        ("[teacher]\nshare = 2", "teacher.share must be"),
        ('network = "lenet"', "did you mean 'lenet5'"),
        ("[prune]\nkeep = 200000", "prune.keep must be at most 158800"),
        ("[prune]\nunits = 40", "must be a list"),
        ("[prune]\nunits = [0]", "at least 1"),
        ('network = "lenet5"\n[prune]\nunits = [21, 5, 5]', "at most [20, 50, 500]"),
        ("[prune]\nunits = [5, 5]", "each hidden layer of mlp"),
        ("seed = = 1", "not valid TOML"),
        ("[sparsify]\nlr = 1e30\nclip = 0", "diverged"),
        ("[sparsify]\nbatches = 1\n[prune]\nthreshold = 9", "left a layer empty"),
    ],
)
def test_bad_configs(text, message, config, refused):
    config.write_text(text)
    assert message in refused(config)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["absent.toml"], "absent.toml: No such file"),
        (["--device", "cuda:99"], "not available"),
        (["--device", "abacus"], "not available"),
        (["--device", "meta"], "not available"),
        (["--seed", "-1"], "seed must be"),
        (["--resume"], "needs --out"),
        (["--resume", "--out", "absent"], "no run to resume"),
        (["--dataset", "sample", "--download"], "ships with the package"),
        (["--data-dir", "absent"], "add --download"),
        (["--out", __file__], "is a file"),
    ],
)
def test_bad_flags(args, message, refused):
    assert message in refused(*args)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_configs_read_alike_however_they_were_saved(encoding, config):
    expected = read_config(config)
    config.write_bytes(SHORT.replace("\n", "\r\n").encode(encoding))
    assert read_config(config) == expected


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (IMAGES, lambda b: b[:-1], "truncated"),
        (IMAGES, lambda b: b[:6], "truncated"),
        (IMAGES, lambda b: gzip.compress(b, 1)[:-99], "truncated"),
        (IMAGES, lambda b: b + b"0", "holds more"),
        (IMAGES, lambda b: b[:4] + struct.pack(">3I", *[2**32 - 1] * 3) + b[16:], "claims"),
        (IMAGES, lambda b: b[:8] + struct.pack(">2I", 14, 56) + b[16:], "14 by 56"),
        (LABELS, lambda b: b[:4] + struct.pack(">I", 4999) + b[8:-1], "4999 labels"),
        (LABELS, lambda b: b[:-1] + b"\x0a", "label 10"),
        (LABELS, lambda b: b"<html>not found</html>", "not an IDX file"),
        (LABELS, None, "there is no"),
    ],
)
def test_bad_data_files_are_named(name, damage, message, flat, refused):
    (flat / name).write_bytes(damage((flat / name).read_bytes())) if damage else (flat / name).unlink()
    line = refused("--data-dir", flat)
    assert message in line and name in line


def test_dotted_names(flat):
    for path in list(flat.iterdir()):
        path.rename(flat / path.name.replace("-idx", ".idx"))
    assert torch.equal(datasets.load("mnist", flat)[0].images, datasets.load("sample", None)[0].images)


def test_download_from_a_local_server(config, tmp_path, monkeypatch, refused):
    from torchvision.datasets import MNIST

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=datasets._SAMPLE)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        sums = [(name, hashlib.md5((datasets._SAMPLE / name).read_bytes()).hexdigest()) for name, _ in MNIST.resources]
        monkeypatch.setattr(MNIST, "resources", sums)
        try:
            assert prune(config, "--download", "--data-dir", tmp_path / "data") == 0
            monkeypatch.setattr(MNIST, "resources", [("absent.gz", "0")])
            with pytest.raises(ValueError, match="could not download"):
                datasets.load("mnist", tmp_path / "other", download=True)
        finally:
            server.shutdown()
    assert (tmp_path / "data" / "MNIST" / "raw" / IMAGES).is_file()


def test_all_of_mnist(data):
    train, test = datasets.load("mnist", data("MNIST").parent)
    assert train.images.shape == (60_000, 784) and test.labels[:4].tolist() == [7, 2, 1, 0]
