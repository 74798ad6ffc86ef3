"""A run with its folder: checkpoints while it lasts, results when it ends."""

import time
from pathlib import Path
from typing import cast

import torch
from tqdm.auto import tqdm

from ...common.files import read_json, write_atomically, write_json
from ...draws.tensor_file import checksum
from . import checkpoint, data, exports, report
from .config import Config, differences, from_table
from .records import Result, Stored, Timing
from .training import PruningRun

FORMAT = 1
RESULT, MODEL, PICTURE, CHECKPOINT = "result.json", "model.safetensors", "pruning.png", "checkpoint.safetensors"
COMPACT, SPARSE, TIMING = "compact.pt2", "sparse.safetensors", "timing.json"
CHECKPOINT_SECONDS = 3.0


def _check_is_free(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out needs a folder, but {out} is a file")
    if any((out / name).exists() for name in (RESULT, MODEL, PICTURE, CHECKPOINT, COMPACT, SPARSE, TIMING)):
        unfinished = (out / CHECKPOINT).exists() and not (out / RESULT).exists()
        raise FileExistsError(
            f"{out} already holds a run; choose another --out{', or add --resume' if unfinished else ''}"
        )


def stored(out: Path) -> Stored:
    """What `out` holds of a run: its result if it has finished, else its last checkpoint."""
    if (out / RESULT).exists():
        result = cast(Stored, read_json(out / RESULT, FORMAT, ("config", "posterior_mean", "ensemble")))
        if (out / TIMING).exists():
            result["timing"] = cast(Timing, read_json(out / TIMING, FORMAT, tuple(Timing.__annotations__)))
        return result
    if not (out / CHECKPOINT).exists():
        raise FileNotFoundError(f"{out} holds no run to resume: there is no {CHECKPOINT}")
    return checkpoint.load(out / CHECKPOINT)


def execute(
    config: Config,
    device: torch.device,
    data_dir: Path | None = None,
    download: bool = False,
    out: Path | None = None,
    resume: Stored | None = None,
) -> Result:
    """Run `config` to its end and return the result. `resume` is what `stored(out)` gave."""
    if resume is not None:
        asked, config = config, from_table(resume["config"])
        if changed := differences(asked, config):
            raise ValueError(f"{out} holds a run with other settings: {'; '.join(changed)}")
        if "run" not in resume:
            return resume
    elif out is not None:
        _check_is_free(out)
    train, test = data.load(config.dataset, data_dir, download)
    run = PruningRun(config, train, test, device)
    header: Stored = {
        "config": run.config.as_table(),
        "device": str(device),
        "data_dir": None if data_dir is None else str(data_dir.absolute()),
        "data_crc32": checksum(train.labels, checksum(train.images)),
    }
    if resume is not None:
        if resume["data_crc32"] != header["data_crc32"]:
            raise ValueError(f"the run in {out} was started on other training data")
        run.load_state_dict(resume["run"])

    saved = time.monotonic() - CHECKPOINT_SECONDS
    with tqdm(total=run.total, initial=run.done, unit="batch", leave=False) as bar:
        while run.done < run.total:
            # Between batches only, so that Ctrl-C and a kill both leave a state that the run really passed through.
            if out is not None and time.monotonic() - saved >= CHECKPOINT_SECONDS:
                out.mkdir(parents=True, exist_ok=True)
                checkpoint.save(out / CHECKPOINT, {**header, "run": run.state_dict()})
                saved = time.monotonic()
            bar.set_description_str("sparsify" if run.collector is None else "sample", refresh=False)
            run.advance()
            bar.update()
    result, tensors = run.finish()
    made = exports.make(config.network, tensors, test.images)
    result = {"format": FORMAT, **result, "device": str(device), "costs": made.costs}
    if out is not None:
        for name, content in ((MODEL, made.dense), (COMPACT, made.compact), (SPARSE, made.sparse)):
            write_atomically(out / name, content)
        if (picture := report.picture(result, next(iter(tensors.values())))) is not None:
            write_atomically(out / PICTURE, picture)
        write_json(out / TIMING, made.timing)
        write_json(out / RESULT, result)  # last, since it marks the run as finished
        (out / CHECKPOINT).unlink()
    return {**result, "timing": made.timing}
