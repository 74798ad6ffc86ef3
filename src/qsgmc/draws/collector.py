"""A step hook that records draws."""

import weakref
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import torch
from torch import Tensor, nn
from torch.optim.optimizer import StateDict

from ..common import noise
from ..common.checks import integer, readable_format, some_of, warn
from ..samplers.base import Sampler, SamplerView
from . import chunks, frozen
from .layout import STATS, Draw, Layout, layout_of, misfit, without_stats
from .models import Model, active_dropouts, draw_layout, draw_tensors, loose_pad_rows, unwrap
from .recorder import Arriving, Recorder
from .samples import Samples, from_chunks
from .stores.base import Destination, open_store
from .tensor_file import checksum
from .transfer import to_host

# In format 2, a tensor with one draw stands for all. In format 3, a checksum stands for a frozen weight of the model.
FORMAT = 3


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
        model: Model,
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
        self._layout = self._layout_of(draw_tensors(self._model))
        self._steps = self._count = self._steps_before = 0
        # Tells this run from others. It is worked out from the chain, so that all ranks agree without talking.
        self._run: int | None = None
        self._store = open_store(directory, self._layout, self._max_samples, self._chain.is_first_rank)
        self._recorder = Recorder()
        # The checksums of the frozen weights that a loaded state has yet to find in the model.
        self._wanted: dict[str, int] = {}
        self._arrival: Future[None] | None = None
        if self._store.durable:
            weakref.finalize(self, self._store.close)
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
        hooks = lambda *_: owner._before_step(), lambda *_: owner._after_step()
        self._hooks = self._chain.watch(*map(torch.compiler.disable, hooks))
        for hook in self._hooks:
            weakref.finalize(self, hook.remove)

    @property
    def _chain(self) -> SamplerView:
        return SamplerView(self._sampler)

    def __getstate__(self) -> StateDict:
        self._wait()
        return {**self.__dict__, "_hooks": bool(self._hooks)}

    def __setstate__(self, state: StateDict) -> None:
        self.__dict__.update({"_recorder": Recorder(), "_wanted": {}, "_arrival": None} | state, _hooks=[])
        if state["_hooks"]:  # a copied optimizer has lost its hooks
            self._watch()

    def _layout_of(self, tensors: dict[str, Tensor]) -> Layout:
        return draw_layout(self._model, tensors, self._chain.chains, self._chain.parameters)

    def _before_step(self) -> None:
        self._steps_before = self._chain.steps
        # torch.distributed.checkpoint takes a step at lr 0 before it loads anything.
        if not self._chain.will_move:
            return
        if self._arrival is not None and self._arrival.done():
            self._wait()
        if self._wanted and (lookup := self._look_up_frozen()).missing:
            raise ValueError(lookup.complaint)
        self._store.check()

    def _after_step(self) -> None:
        if self._chain.steps == self._steps_before:
            return
        self._steps += 1
        if self._store.durable:
            if self._run is None:
                self._stats()
                self._run = self._fingerprint()
            self._store.begin(self._layout, self._run)
        past, earlier = self._steps - self._burn_in, self._count
        if past > 0 and past % self._thin == 0 and self._chain.is_sampling:
            self._record()
            if not earlier and isinstance(self._model, nn.Module) and (names := active_dropouts(self._model)):
                warn(
                    f"The sampler's gradients pass through dropout, in {some_of(names)}. The draws are then of another "
                    "model than the one that predicts, and their means are off. Set its rate to 0, or put those "
                    "modules in eval mode while you sample."
                )
        elif self._store.durable and self._arrival is None:
            self._store.flush_if_due()
        if earlier and (newcomer := self._chain.newcomer):
            warn(
                f"The sampler has begun to move {newcomer}, which stood still in the {earlier} draws so far. Those are "
                "of another model, so leave them out, or make a new collector. A sampler with a warm-up takes no draws "
                "until it has warmed up again."
            )

    def _fingerprint(self) -> int:
        weights = 0
        for parameter in self._chain.parameters:
            weights = checksum(to_host(parameter), weights)
        return noise.mix(weights, self._chain.seed, self._burn_in, self._thin)

    def _stats(self) -> Draw:
        """The first ones settle the layout. So a run that began under an earlier release keeps to those it had."""
        stats = {STATS + name: value.to("cpu", copy=True) for name, value in self._chain.stats().items()}
        if not self._count and self._run is None:
            self._layout = without_stats(self._layout) | layout_of(stats)
        return {key: value for key, value in stats.items() if key in self._layout}

    def _record(self) -> None:
        try:
            self._wait()
        except Exception:  # a failure to write the last draw must not cost this one
            self._take_draw()
            raise
        self._take_draw()

    def _take_draw(self) -> None:
        tensors, sampled = draw_tensors(self._model), set(map(id, self._chain.parameters))
        if difference := misfit(self._layout, self._layout_of(tensors)):
            raise ValueError(
                f"the model's tensors have changed names, shapes or dtypes: {difference}. Close this collector and "
                "make a new one"
            )
        stats = self._stats()
        if not self._store.keeps:
            self._recorder.assist(tensors, sampled)
            self._count += 1
            return
        draw = self._recorder.record(tensors, sampled, self._layout, self._store.newest(), stats)
        if draw.moving.is_on_host:
            self._keep(draw)
        else:
            thread = ThreadPoolExecutor(1, "qsgmc-draw")
            self._arrival = thread.submit(self._keep, draw)
            thread.shutdown(wait=False)

    def _keep(self, draw: Arriving) -> None:
        self._store.append(draw.arrived(self._store.newest()))
        self._count += 1
        self._store.flush_if_due()

    def _wait(self) -> None:
        """For the last draw to arrive from its device. Any error on its way is raised here, once."""
        if self._arrival is not None:
            error, self._arrival = self._arrival.exception(), None
            if error is not None:
                raise error

    def _look_up_frozen(self) -> frozen.Lookup:
        """Not only on loading, since the model's own state may be loaded later."""
        lookup = frozen.Lookup.of(self._wanted, draw_tensors(self._model), self._layout)
        if lookup.found:
            self._store.resume(self._run, self._count, self._store.checkpoint() | lookup.found)
            self._wanted = {key: self._wanted[key] for key in lookup.missing}
        return lookup

    @property
    def samples(self) -> Samples:
        """The draws so far."""
        self._wait()
        self._chain.raise_pending()
        layout = _shown(self._layout, self._look_up_frozen()) if self._wanted else self._layout
        return from_chunks(layout, self._store.chunks(), self._max_samples, why_no_draws(self))

    def _settings(self) -> dict[str, object]:
        on_disk = self._store.durable
        return {"burn_in": self._burn_in, "thin": self._thin, "max_samples": self._max_samples, "directory": on_disk}

    def state_dict(self) -> StateDict:
        """The counts, and any draws in memory. With a directory, this writes the draws so far to it.

        Frozen weights are left to the model, unless they are small.
        """
        return self._state(leaves_frozen=True)

    def _state(self, leaves_frozen: bool) -> StateDict:
        self._wait()
        draws, checksums = self._store.checkpoint(), dict(self._wanted)
        self._chain.raise_pending()
        if leaves_frozen and draws:
            checksums |= frozen.checksums(draws, draw_tensors(self._model), self._store.newest(), self._recorder)
        held = min(self._count, self._max_samples or self._count)
        has_still = any(value.shape[1] < held for value in draws.values())
        # Tuples, because torch.distributed.checkpoint would split a dict into keys that a fresh collector lacks.
        stored = draws | checksums
        contents = {
            "layout": tuple(self._layout.items()),
            "draws": tuple((key, stored[key]) for key in self._layout if key in stored),
        }
        return {
            "format": FORMAT if checksums else 1 + has_still,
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
        if difference := misfit(layout, self._layout_of(draw_tensors(self._model))):
            raise ValueError(f"this state is for another model: {difference}")
        steps, count = integer("steps", state_dict["steps"]), integer("count", state_dict["count"])
        draws, wanted = _draws_in(state_dict)
        self._wait()
        self._store.resume(state_dict["run"], count, draws)
        self._steps, self._count, self._run, self._layout = steps, count, state_dict["run"], layout
        self._recorder, self._wanted = Recorder(), wanted
        self._look_up_frozen()

    def close(self) -> None:
        """Stop recording, and write the last draws. `samples` stays available."""
        for hook in self._hooks:
            hook.remove()
        self._hooks = []
        try:
            self._wait()
        finally:
            self._store.close()
        self._chain.raise_pending()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _layout_in(state: StateDict) -> Layout:
    return {key: (dtype, tuple(shape)) for key, (dtype, shape) in state["layout"]}


def _draws_in(state: StateDict) -> tuple[dict[str, Tensor], dict[str, int]]:
    """The draws, and the checksums of the frozen weights."""
    draws = {key: value for key, value in state["draws"] if isinstance(value, Tensor)}
    return draws, {key: value for key, value in state["draws"] if key not in draws}


def _shown(layout: Layout, lookup: frozen.Lookup) -> Layout:
    if lookup.missing:
        warn(f"{lookup.complaint}. Until then, the draws lack those weights.")
    return {key: entry for key, entry in layout.items() if key not in lookup.missing}


def samples_in(state: StateDict, model: nn.Module | None) -> Samples:
    """The draws in the state of a collector without a directory."""
    layout, (draws, wanted) = _layout_in(state), _draws_in(state)
    lookup = frozen.Lookup.of(wanted, draw_tensors(model) if wanted and model is not None else {}, layout)
    each = chunks.split(draws | lookup.found, min(state["count"], state["max_samples"] or state["count"]))
    return from_chunks(_shown(layout, lookup), list(chunks.LooseChunk.cut(each)), None)


def whole_state(collector: SampleCollector) -> StateDict:
    """With the frozen weights, for a successor that may have another model."""
    return collector._state(leaves_frozen=False)


def why_no_draws(collector: SampleCollector) -> str | None:
    """None if it has any."""
    steps, first = collector._steps, collector._burn_in + collector._thin
    if collector._count:
        return None
    if left := collector._chain.warmup_left:
        return f"after its {steps} steps the sampler was still in its warm-up, with {left} steps of that left"
    if steps and not collector._chain.is_sampling:
        return f"after its {steps} steps the sampler was at the end of its warm-up, or exploring under Cyclical"
    if steps < first:
        return f"it took {steps} steps, and the first draw comes after burn_in + thin = {first}"
    return f"its {steps} steps ended less than thin={collector._thin} after the warm-up or the exploration"
