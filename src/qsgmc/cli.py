"""The `qsgmc` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import torch
from tqdm.auto import tqdm

from . import __version__
from .common.checks import first_sentence
from .pruning.command import job, report
from .pruning.command.config import SAMPLERS, Config, from_table, read_config
from .pruning.command.data import DATASETS
from .pruning.command.records import Stored

_SAMPLE_NOTE = """
This was a sample of MNIST: 5,000 training and 1,000 test images. For the full set, run
  qsgmc prune --dataset mnist --download
(--data-dir DIR reads a copy that you have). The repository's configs/ holds tuned settings."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qsgmc: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qsgmc", description="MCMC samplers that are PyTorch optimizers.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    about = "train a 784-200-10 network, or LeNet-5, under an l-1/2 prior, prune it, and sample what survives"
    prune = parser.add_subparsers(dest="command", required=True).add_parser(
        "prune", help=about, description=about, allow_abbrev=False
    )
    add = prune.add_argument
    add("config", nargs="?", type=Path, metavar="CONFIG.toml", help="settings; the flags below override them")
    add(
        "--dataset",
        choices=list(DATASETS),
        help="default: the sample of MNIST in the package, or mnist with --data-dir",
    )
    add(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="torchvision's layout or a flat folder of IDX files (default: ./data)",
    )
    add("--download", action="store_true", help="fetch missing data with torchvision")
    add("--sampler", metavar="NAME", help=f"{', '.join(SAMPLERS)} (default: qsgnht)")
    add("--device", metavar="D", help="cpu, cuda, cuda:1, mps, ... (default: cpu)")
    add("--seed", type=int, metavar="N")
    add("--out", type=Path, metavar="DIR", help="a folder for the result, the models, a picture and checkpoints")
    add("--resume", action="store_true", help="continue the run in --out")
    return parser


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own way of being absent
        raise ValueError(f"device {name!r} is not available ({first_sentence(error)}); try --device cpu") from error
    return device


def _config(args: argparse.Namespace, stored: Stored) -> Config:
    base = read_config(args.config) if args.config else from_table(stored.get("config", {}))
    flags = {name: value for name in ("dataset", "sampler", "seed") if (value := getattr(args, name)) is not None}
    if (args.data_dir or args.download) and flags.get("dataset", base.dataset) == "sample":
        if "dataset" in flags:
            raise ValueError("the sample ships with the package, so it takes neither --data-dir nor --download")
        flags["dataset"] = "mnist"
    return from_table(base.as_table() | flags)


def _prune(args: argparse.Namespace) -> None:
    if args.resume and args.out is None:
        raise ValueError("--resume needs --out, the folder of the run")
    stored: Stored = job.stored(args.out) if args.resume else {}
    config, device = _config(args, stored), _device(args.device or stored.get("device", "cpu"))
    data_dir = args.data_dir or (Path(folder) if (folder := stored.get("data_dir")) else None)
    try:
        result = job.execute(config, device, data_dir, args.download, args.out, stored or None)
    except FloatingPointError as error:
        raise ValueError(f"training diverged; lower the lr in the config. {error}") from error
    print(report.table(result))
    if args.out:
        print(f"\nThe result and the models are in {args.out}")
    if config.dataset == "sample":
        print(_SAMPLE_NOTE)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tqdm.write(f"qsgmc: warning: {message}", sys.stderr)
            _prune(args)
    except (ValueError, OSError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("qsgmc: error:", " ".join(message.split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(
            f"qsgmc: stopped{f'; continue with: qsgmc prune --resume --out {args.out}' if args.out else ''}",
            file=sys.stderr,
        )
        return 130
    return 0
