"""A step hook that records draws."""

import weakref
from collections.abc import Callable, Mapping
from typing import Self

import torch
from torch import Tensor, nn
from torch.optim.optimizer import StateDict

from ..common import noise
from ..common.checks import integer, readable_format, warn
from ..common.distributed import whole
from ..samplers.base import Sampler, SamplerView
from . import chunks
from .layout import DRAWS, STATS, Draw, Layout, layout_of, without_stats
from .models import chain_tensors, loose_pad_rows, named_tensors, plain_name, unwrap
from .samples import Samples, from_chunks
from .stores.base import Destination, open_store
from .tensor_file import checksum

# In format 2, a tensor with one draw stands for all.
FORMAT = 2


def sampler_inside(optimizer: object) -> Sampler:
    # Lightning's wrapper passes for an instance of the class it wraps, so look inside first.
    while isinstance(inner := getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = inner
    if not isinstance(optimizer, Sampler):
        raise TypeError(f"SampleCollector needs a qsgmc sampler, got {type(optimizer).__name__}")
    return optimizer


class SampleCollector:
    """Records CPU copies of `model` after steps `burn_in + thin`, `burn_in + 2 * thin`, ... of `optimizer`.

    Steps count from the collector's creation. A step at lr 0 does not count. Steps of a warm-up and of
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
        directory: Destination = None,
    ) -> None:
        self._sampler = sampler_inside(optimizer)
        if not isinstance(model, nn.Module | Mapping):
            raise TypeError(f"model must be a module or a dict of tensors, got {type(model).__name__}")
        self._model = unwrap(model) if isinstance(model, nn.Module) else model
        self._burn_in, self._thin = integer("burn_in", burn_in), integer("thin", thin, 1)
        self._max_samples = None if max_samples is None else integer("max_samples", max_samples, 1)
        self._layout = layout_of(
            self._draw(lambda _, t, wide: wide(torch.empty(t.shape, dtype=t.dtype, device="meta")))
        )
        self._steps = self._count = self._steps_before = 0
        # Tells this run from others. It is worked out from the chain, so that all ranks agree without talking.
        self._run: int | None = None
        self._store = open_store(directory, self._layout, self._max_samples, self._chain.is_first_rank)
        if self._store.durable:
            weakref.finalize(self, self._store.flush)
        if isinstance(self._model, nn.Module) and (names := loose_pad_rows(self._model, self._chain.masks)):
            warn(
                f"The padding_idx row of {', '.join(names)} gets no gradient, so the sampler's noise moves it, and "
                "with it every output that sums over a pad. Give that weight a group of its own, with a mask that is "
                "False in that row."
            )
        self._watch()

    def _watch(self) -> None:
        """A collector whose draws nobody can reach any more stops."""
        owner = self if self._store.durable else weakref.proxy(self)
        self._hooks = self._chain.watch(lambda *_: owner._before_step(), lambda *_: owner._after_step())
        for hook in self._hooks:
            weakref.finalize(self, hook.remove)

    @property
    def _chain(self) -> SamplerView:
        return SamplerView(self._sampler)

    def __getstate__(self) -> StateDict:
        return {**self.__dict__, "_hooks": bool(self._hooks)}

    def __setstate__(self, state: StateDict) -> None:
        self.__dict__.update(state, _hooks=[])
        if state["_hooks"]:  # a copied optimizer has lost its hooks
            self._watch()

    def _draw(self, take: Callable[[str, Tensor, Callable[[Tensor], Tensor]], Tensor]) -> Draw:
        """`take` of each key, its tensor, and the function that gives that a leading axis of chains."""
        tensors = named_tensors(self._model) if isinstance(self._model, nn.Module) else self._model
        if not tensors or not all(isinstance(k, str) and isinstance(t, Tensor) for k, t in tensors.items()):
            raise TypeError("model must hold at least one tensor, and nothing but tensors named by strings")
        chains, draw = self._chain.chains, {}
        sampled = {id(parameter) for parameter in self._chain.parameters} if chains else set()
        if chains and isinstance(self._model, nn.Module):
            sampled |= set(map(id, chain_tensors(self._model)))
        for name, tensor in tensors.items():
            has_axis = id(tensor) in sampled or (tensors is self._model and tensor.shape[:1] == (chains,))
            key = DRAWS + plain_name(name)
            draw[key] = take(key, tensor, (lambda t: t) if has_axis else lambda t: t.expand(chains or 1, *t.shape))
        return draw

    def _copy_draw(self) -> Draw:
        newest = self._store.newest()

        def copy(key: str, tensor: Tensor, with_chains: Callable[[Tensor], Tensor]) -> Tensor:
            # A write through `.data` leaves no trace, so only the values can show that nothing has changed.
            here = (there := whole(tensor.detach())).cpu()
            if key in newest and chunks.same_bits(with_chains(here), newest[key]):
                return newest[key]
            return with_chains(
                here.clone(memory_format=torch.contiguous_format) if here is there else here.contiguous()
            )

        draw = self._draw(copy)
        if layout_of(draw) != without_stats(self._layout):
            raise ValueError(
                "the model's tensors have changed names, shapes or dtypes; close this collector and make a new one"
            )
        stats = {STATS + name: value.to("cpu", copy=True) for name, value in self._chain.stats().items()}
        if self._layout_is_settled:  # a run that began under an earlier release keeps to the statistics it had
            stats = {key: value for key, value in stats.items() if key in self._layout}
        self._layout = layout_of(draw | stats)
        return draw | stats

    @property
    def _layout_is_settled(self) -> bool:
        return bool(self._count) or self._run is not None

    def _before_step(self) -> None:
        self._steps_before = self._chain.steps
        # torch.distributed.checkpoint takes a step at lr 0 before it loads anything.
        if self._chain.will_move:
            self._store.check()

    @torch.compiler.disable
    def _after_step(self) -> None:
        if self._chain.steps == self._steps_before:
            return
        self._steps += 1
        if self._store.durable:
            if self._run is None:
                self._copy_draw()
                self._run = self._fingerprint()
            self._store.begin(self._layout, self._run)
        past, earlier = self._steps - self._burn_in, self._count
        if past > 0 and past % self._thin == 0 and self._chain.is_sampling:
            draw = self._copy_draw()
            self._count += 1
            self._store.append(draw)
        if earlier and (newcomer := self._chain.newcomer):
            warn(
                f"The sampler has begun to move {newcomer}, which stood still in the {earlier} draws so far. Those are "
                "of another model, so leave them out, or make a new collector. A sampler with a warm-up takes no draws "
                "until it has warmed up again."
            )

    def _fingerprint(self) -> int:
        weights = 0
        for parameter in self._chain.parameters:
            weights = checksum(whole(parameter.detach()).cpu(), weights)
        return noise.mix(weights, self._chain.seed, self._burn_in, self._thin)

    @property
    def samples(self) -> Samples:
        """The draws so far."""
        self._chain.raise_pending()
        return from_chunks(self._layout, self._store.chunks(), self._max_samples)

    def _settings(self) -> dict[str, object]:
        on_disk = self._store.durable
        return {"burn_in": self._burn_in, "thin": self._thin, "max_samples": self._max_samples, "directory": on_disk}

    def state_dict(self) -> StateDict:
        """The counts, and any draws in memory. With a directory, this writes the draws so far to it."""
        draws = self._store.checkpoint()
        self._chain.raise_pending()
        held = min(self._count, self._max_samples or self._count)
        # Tuples, because torch.distributed.checkpoint would split a dict into keys that a fresh collector lacks.
        contents = {"layout": tuple(self._layout.items()), "draws": tuple(draws.items())}
        return {
            "format": FORMAT if any(value.shape[1] < held for value in draws.values()) else 1,
            "steps": self._steps,
            "count": self._count,
            "run": self._run,
            **self._settings(),
            **contents,
        }

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go on from `state_dict`. One from another model, schedule or folder is refused, with nothing changed."""
        readable_format("this collector state", state_dict.get("format"), FORMAT)
        if missing := {"steps", "count", "run", "layout", "draws", *self._settings()} - set(state_dict):
            raise ValueError(f"this is not a collector's state, or it is damaged: it lacks {sorted(missing)}")
        if (theirs := {name: state_dict[name] for name in self._settings()}) != self._settings():
            raise ValueError(f"this state is from a collector with {theirs}, but this one has {self._settings()}")
        layout = _layout_in(state_dict)
        if (theirs := without_stats(layout)) != (ours := without_stats(self._layout)):
            raise ValueError(f"this state is for another model: it holds {theirs}, and this model {ours}")
        steps, count = integer("steps", state_dict["steps"]), integer("count", state_dict["count"])
        self._store.resume(state_dict["run"], count, dict(state_dict["draws"]))
        self._steps, self._count, self._run, self._layout = steps, count, state_dict["run"], layout

    def close(self) -> None:
        """Stop recording, and write the last draws. `samples` stays available."""
        for hook in self._hooks:
            hook.remove()
        self._hooks = []
        self._store.flush()
        self._chain.raise_pending()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _layout_in(state: StateDict) -> Layout:
    return {key: (dtype, tuple(shape)) for key, (dtype, shape) in state["layout"]}


def samples_in(state: StateDict) -> Samples:
    """The draws in the state of a collector without a directory."""
    draws = chunks.split(dict(state["draws"]), min(state["count"], state["max_samples"] or state["count"]))
    return from_chunks(_layout_in(state), list(chunks.LooseChunk.cut(draws)), None)
