"""A step hook that records draws."""

import os
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import _noise as noise
from .._checks import integer, readable_format
from .._distributed import whole
from ..samplers.base import Sampler
from . import chunks
from .chunks import DRAWS, STATS, Draw, Layout
from .models import named_tensors, plain_name, unwrap
from .samples import Samples
from .stores import FolderStore, MemoryStore

FORMAT = 1


def _sampler_inside(optimizer: Any) -> Sampler:
    # Lightning's wrapper passes for an instance of the class it wraps, so look inside first.
    while isinstance(inner := getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = inner
    if not isinstance(optimizer, Sampler):
        raise TypeError(f"SampleCollector needs a qsgmc sampler, got {type(optimizer).__name__}")
    return optimizer


class SampleCollector:
    """Records CPU copies of `model` after steps `burn_in + thin`, `burn_in + 2 * thin`, ... of `optimizer`.

    Steps count from the collector's creation. A step at lr 0 does not count. Steps of QHMC's warm-up and of
    `Cyclical`'s exploration count, but are not recorded.

    Args:
        model: A module, whose parameters and buffers are recorded, or a dict of tensors.
        max_samples: Keep only this many of the newest draws.
        directory: Write the draws to this folder, so that memory stays flat and they survive a crash.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        model: nn.Module | Mapping[str, Tensor],
        *,
        burn_in: int = 0,
        thin: int = 1,
        max_samples: int | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        self._sampler = _sampler_inside(optimizer)
        if not isinstance(model, nn.Module | Mapping):
            raise TypeError(f"model must be a module or a dict of tensors, got {type(model).__name__}")
        self._model = unwrap(model) if isinstance(model, nn.Module) else model
        self._burn_in, self._thin = integer("burn_in", burn_in), integer("thin", thin, 1)
        self._max_samples = None if max_samples is None else integer("max_samples", max_samples, 1)
        self._layout = chunks.layout_of(self._draw(lambda t: torch.empty(t.shape, dtype=t.dtype, device="meta")))
        self._steps = self._count = self._steps_before = 0
        # Tells this run from others. It is worked out from the chain, so that all ranks agree without talking.
        self._run: int | None = None
        self._store: MemoryStore | FolderStore = MemoryStore(self._max_samples)
        if directory is not None:
            writes = self._sampler._ranks.is_first
            self._store = FolderStore(Path(directory).resolve(), self._layout, self._max_samples, writes)
            weakref.finalize(self, self._store.flush)
        self._hook()

    def _hook(self) -> None:
        self._hooks = [
            self._sampler.register_step_pre_hook(self._before_step),
            self._sampler.register_step_post_hook(self._after_step),
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_hooks": bool(self._hooks)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _hooks=[])
        if state["_hooks"]:  # a copied optimizer has lost its hooks
            self._hook()

    def _draw(self, take: Any) -> Draw:
        """`take` of each of the model's tensors, with a leading axis of chains."""
        tensors = named_tensors(self._model) if isinstance(self._model, nn.Module) else self._model
        if not tensors or not all(isinstance(k, str) and isinstance(t, Tensor) for k, t in tensors.items()):
            raise TypeError("model must hold at least one tensor, and nothing but tensors named by strings")
        chains, draw = self._sampler._chains, {}
        sampled = {id(parameter) for parameter, _ in self._sampler._parameters()} if chains else set()
        for name, tensor in tensors.items():
            value = take(tensor)
            has_axis = id(tensor) in sampled or (tensors is self._model and tensor.shape[:1] == (chains,))
            draw[DRAWS + plain_name(name)] = value if has_axis else value.expand(chains or 1, *value.shape)
        return draw

    def _copy_draw(self) -> Draw:
        draw = self._draw(lambda t: whole(t.detach()).to("cpu", copy=True, memory_format=torch.contiguous_format))
        if chunks.layout_of(draw) != chunks.without_stats(self._layout):
            raise ValueError(
                "the model's tensors have changed names, shapes or dtypes; close this collector and make a new one"
            )
        stats = {STATS + name: value.to("cpu", copy=True) for name, value in self._sampler._draw_stats().items()}
        self._layout = chunks.layout_of(draw | stats)
        return draw | stats

    def _before_step(self, *_: Any) -> None:
        self._steps_before = self._sampler._steps
        # torch.distributed.checkpoint takes a step at lr 0 before it loads anything.
        if isinstance(self._store, FolderStore) and any(group["lr"] for group in self._sampler.param_groups):
            self._store.check_is_ours()

    @torch.compiler.disable
    def _after_step(self, *_: Any) -> None:
        if self._sampler._steps == self._steps_before:
            return
        self._steps += 1
        if isinstance(self._store, FolderStore):
            if self._run is None:
                self._copy_draw()
                self._run = self._fingerprint()
            self._store.begin(self._layout, self._run)
        past = self._steps - self._burn_in
        if past > 0 and past % self._thin == 0 and self._sampler._is_sampling():
            draw = self._copy_draw()
            self._count += 1
            self._store.append(draw)

    def _fingerprint(self) -> int:
        weights = 0
        for parameter, _ in self._sampler._parameters():
            weights = chunks.checksum(whole(parameter.detach()).cpu(), weights)
        return noise.mix(weights, self._sampler.param_groups[0]["seed"], self._burn_in, self._thin)

    @property
    def samples(self) -> Samples:
        """The draws so far."""
        return Samples._from_chunks(self._layout, self._store.chunks(), self._max_samples)

    def _settings(self) -> dict[str, Any]:
        on_disk = isinstance(self._store, FolderStore)
        return {"burn_in": self._burn_in, "thin": self._thin, "max_samples": self._max_samples, "directory": on_disk}

    def state_dict(self) -> dict[str, Any]:
        """The counts, and any draws in memory. With a directory, this writes the draws so far to it."""
        draws = {}
        if isinstance(self._store, FolderStore):
            self._store.flush()
        else:
            draws = self._store.joined()
        # Tuples, because torch.distributed.checkpoint would split a dict into keys that a fresh collector lacks.
        contents = {"layout": tuple(self._layout.items()), "draws": tuple(draws.items())}
        return {
            "format": FORMAT,
            "steps": self._steps,
            "count": self._count,
            "run": self._run,
            **self._settings(),
            **contents,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`. One from another model, schedule or folder is refused, with nothing changed."""
        readable_format("this collector state", state_dict.get("format"), FORMAT)
        if missing := {"steps", "count", "run", "layout", "draws", *self._settings()} - set(state_dict):
            raise ValueError(f"this is not a collector's state, or it is damaged: it lacks {sorted(missing)}")
        if (theirs := {name: state_dict[name] for name in self._settings()}) != self._settings():
            raise ValueError(f"this state is from a collector with {theirs}, but this one has {self._settings()}")
        layout: Layout = {key: (dtype, tuple(shape)) for key, (dtype, shape) in state_dict["layout"]}
        if (theirs := chunks.without_stats(layout)) != (ours := chunks.without_stats(self._layout)):
            raise ValueError(f"this state is for another model: it holds {theirs}, and this model {ours}")
        steps, count = integer("steps", state_dict["steps"]), integer("count", state_dict["count"])
        if isinstance(self._store, FolderStore):
            self._store.resume(state_dict["run"], count)
        else:
            self._store.restore(dict(state_dict["draws"]))
        self._steps, self._count, self._run, self._layout = steps, count, state_dict["run"], layout

    def close(self) -> None:
        """Stop recording, and write the last draws. `samples` stays available."""
        for hook in self._hooks:
            hook.remove()
        self._hooks = []
        if isinstance(self._store, FolderStore):
            self._store.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
