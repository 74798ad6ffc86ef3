"""What every sampler shares: groups, the seed, the step count and checkpoints; and what a collector may ask of one.

All chain state lives in `param_groups` and `state`, the only things that torch copies and saves.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT, StateDict
from torch.utils.hooks import RemovableHandle

from ..common import noise
from ..common.checks import warn
from ..common.distributed import ProcessGroupChoice, Ranks, running
from ..common.group import Group
from ..compat import sampler_groups
from ..mass import Fixed, shape_of
from ..priors import needs_start
from . import checkpoint
from .options import CHECKS, Checks, check_seed

_UNSEEN = object()
_UNCHECKED: tuple[int, Sequence[str], Sequence[object]] = (0, (), ())


class Sampler(Optimizer):
    """An optimizer whose steps sample `exp(-(num_data * loss + prior energy) / temperature)`."""

    _name: ClassVar[str]
    _fixed_mass: ClassVar[bool] = False
    _takes_matrices: ClassVar[bool] = False
    _checks: ClassVar[Checks] = CHECKS
    # The entries of a group that are no arguments.
    _other_options: ClassVar[Mapping[str, object]] = {"mask": None}

    def __init__(
        self, params: ParamsT, options: Mapping[str, object], seed: int | None, process_group: ProcessGroupChoice
    ) -> None:
        self._ranks = Ranks(process_group)
        options = {name: self._checks[name](value) for name, value in {**self._other_options, **options}.items()}
        if seed is None:
            seed = noise.fresh_seed()
            if process_group != "auto" and running():
                # Ranks are often seeded alike, and their separate chains must still differ.
                seed = noise.mix(seed, dist.get_rank())
        self._forget()
        super().__init__(params, {**options, "seed": check_seed(seed), "step": 0, "exploring": False})

    def _forget(self) -> None:
        """Drop all that is not chain state. It is rebuilt when needed."""
        self._seed_is_shared = False
        self._warned: set[str] = set()
        # For each group, as it was last checked: its size, its options and their values.
        self._checked: dict[int, tuple[int, Sequence[str], Sequence[object]]] = {}
        # It goes up whenever an option has changed.
        self._options_version = 0
        # The last step that was some parameter's first, and that parameter's number.
        self._last_newcomer = (0, 0)

    def __getstate__(self) -> StateDict:
        self._raise_pending()
        return {**super().__getstate__(), "_ranks": self._ranks}

    def __setstate__(self, state: StateDict) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            sampler_groups.complete(options)
        self._forget()

    @property
    def stats(self) -> dict[str, Tensor]:
        """How healthy the chain was at its last step."""
        raise NotImplementedError

    def reseed(self, seed: int) -> None:
        """Take all later noise from `seed`, so that chains forked from one checkpoint part ways."""
        self._set_seed(check_seed(seed))
        self._seed_is_shared = False

    def add_param_group(self, param_group: StateDict) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        params = param_group["params"]
        if not isinstance(params, Tensor | set):
            params = param_group["params"] = list(params)
            tensors = [entry[1] if isinstance(entry, tuple) else entry for entry in params]
            if len(set(map(id, tensors))) < len(tensors):
                raise ValueError("a parameter is listed twice, and would be moved twice; list each once")
        chain = self.param_groups[0] if self.param_groups else self.defaults
        if param_group.get("seed", chain["seed"]) != chain["seed"]:
            raise ValueError("seed belongs to the whole sampler, and cannot be set for one parameter group")
        super().add_param_group(param_group)
        try:
            param_group.update(seed=chain["seed"], step=chain["step"])
            for parameter in param_group["params"]:
                self._check_parameter(parameter, self._groups[-1])
            self._check_groups(self._groups)
        except Exception:
            self.param_groups.pop()
            raise

    @property
    def _groups(self) -> list[Group]:
        return self.param_groups  # type: ignore[return-value]

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        if parameter.is_complex() or (parameter.requires_grad and parameter.layout is not torch.strided):
            raise TypeError(f"{self._name} needs real, dense weights, got {parameter.dtype} in {parameter.layout}")
        if (chains := group.get("chains")) is not None and parameter.shape[:1] != (chains,):
            shape = tuple(parameter.shape)
            raise ValueError(
                f"with chains={chains} every parameter needs a leading axis of that length, got shape {shape}"
            )

    def _check_groups(self, groups: list[Group]) -> None:
        """Check the options, which users and schedulers may change between steps, and make them plain values."""
        for index, group in enumerate(groups):
            # Most steps find the very objects that the last one checked.
            size, names, values = self._checked.get(index, _UNCHECKED)
            if len(group) != size or not all(map(operator.is_, map(group.get, names), values)):
                self._check_options(group, dict(zip(names, values, strict=True)))
                names = [name for name in group if name in self._checks or name == "weight_decay"]
                self._checked[index] = len(group), names, list(map(group.get, names))
                self._options_version += 1
            if "mass" in group and (shape_of(group["mass"]) or self._fixed_mass):
                self._check_mass(group)
            if (mask := group["mask"]) is not None:
                _check_mask(mask, group)

    def _check_options(self, group: Group, checked: Mapping[str, object]) -> None:
        for name, value in group.items():
            if checked.get(name, _UNSEEN) is not value and name in self._checks:
                if name not in self.defaults:
                    raise ValueError(f"{self._name} has no option {name!r}, but a parameter group sets it")
                group[name] = self._checks[name](value)  # type: ignore[literal-required]
        if group.get("weight_decay"):
            raise ValueError(f"{self._name} has no weight_decay; use prior=qsgmc.priors.Normal(std) instead")

    def _check_mass(self, group: Group) -> None:
        if self._fixed_mass and not isinstance(group["mass"], Fixed):
            raise TypeError(f"{self._name} takes a fixed mass, got {group['mass']!r}; QSGNHT and QHMC take random ones")
        if (shape := shape_of(group["mass"])) and group["params"]:
            size = sum(p.numel() for p in group["params"]) // (group.get("chains") or 1)
            if shape[0] != size:
                raise ValueError(f"mass has shape {shape}, but its parameter group has {size} values")
        if len(shape) == 2 and not self._takes_matrices:
            raise ValueError(f"{self._name} takes a scalar or diagonal mass; a mass matrix needs QHMC")

    def _parameters(self) -> Iterator[tuple[Tensor, Group]]:
        return ((parameter, group) for group in self._groups for parameter in group["params"])

    def _describe(self, index: int) -> str:
        """Name the parameter at `index`, counted over all groups."""
        names = [name for g in self._groups for name in g.get("param_names") or [""] * len(g["params"])]
        shape = tuple(list(self._parameters())[index][0].shape)
        return f"parameter {index} ({names[index] + ', ' if names[index] else ''}shape {shape})"

    @property
    def _steps(self) -> int:
        return self._groups[0]["step"]

    @property
    def _chains(self) -> int | None:
        return self._groups[0].get("chains")

    def _set_seed(self, seed: int) -> None:
        for group in self._groups:
            group["seed"] = seed

    def _seed(self, device: torch.device) -> int:
        """The chain's seed. DDP averages gradients only, so replicas with different noise would drift apart."""
        if not self._seed_is_shared:
            self._set_seed(self._ranks.first_seed(self._groups[0]["seed"], device))
            self._seed_is_shared = True
        return self.param_groups[0]["seed"]

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)

    def _raise_pending(self) -> None:
        """Raise any error that an accelerator has met, and has not been asked about yet."""

    def _expect_cycles(self) -> None:
        """A falling lr will rise again, so it is no cause for a warning."""

    def _is_sampling(self) -> bool:
        return not any(group["exploring"] for group in self._groups)

    def _draw_stats(self) -> dict[str, Tensor]:
        return {name: value.reshape(-1) for name, value in self.stats.items()}

    def state_dict(self) -> StateDict:
        """The chain, as tensors and plain data."""
        self._raise_pending()
        self._check_groups(self._groups)
        packed = super().state_dict()
        checkpoint.write_groups(packed["param_groups"], self._groups, self._name)
        packed["state"] = {key: dict(state) for key, state in packed["state"].items()}
        return packed

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go on from `state_dict`. The state of another sampler or model is refused, with nothing changed."""
        # Lightning's fine-tuning callbacks put in groups of their own, which may lack a prior.
        earlier = [cast(Group, self.defaults | group) for group in self.param_groups]
        saved = checkpoint.read_groups(state_dict, earlier, self._name, set(self.defaults))
        groups = [cast(Group, {**new, "params": old["params"]}) for new, old in zip(saved, earlier, strict=True)]
        self._check_groups(groups)
        states = {}
        for keys, group in zip((cast(list[object], new["params"]) for new in saved), groups, strict=True):
            for key, parameter in zip(keys, group["params"], strict=True):
                if state := state_dict["state"].get(key):
                    if needs_start(group.get("prior")) and group["step"] and "centre" not in state:
                        warn(
                            f'This state has a prior with mean="start", but no centre for parameter {key}, so the next '
                            "step centres it anew. For torch.distributed.checkpoint, build the sampler with that prior."
                        )
                    try:
                        states[parameter] = self._restore(parameter, state, group, groups)
                    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
                        raise ValueError(f"the state of parameter {key} is damaged: {error!r}") from error
        # torch would cast each tensor to its parameter's dtype and share storage with the source.
        values: list[checkpoint.Saved] = [
            {name: new.pop(name) for name in ("prior", "mask") if name in new} for new in saved
        ]
        super().load_state_dict({"state": {}, "param_groups": saved})
        for options, kept in zip(self.param_groups, values, strict=True):
            options.update(kept)  # torch copies groups deeply, which not all that a user's prior holds can bear
        checkpoint.keep_users_objects(self._groups, earlier)
        self.state.update({parameter: state for parameter, state in states.items() if state})

    def _restore(
        self, parameter: Tensor, saved: Mapping[str, object], group: Group, groups: list[Group]
    ) -> Mapping[str, object]:
        """A checked copy of one parameter's saved state, on that parameter's device. The groups are the saved ones."""
        raise NotImplementedError


def _check_mask(mask: Tensor, group: Group) -> None:
    if len(group["params"]) != 1:
        raise ValueError(f"a group with a mask must hold one parameter, got {len(group['params'])}; give it its own")
    shape = group["params"][0].shape
    if mask.shape != shape and not (group.get("chains") and mask.shape == shape[1:]):
        raise ValueError(f"mask must have the shape of its parameter, {tuple(shape)}, got {tuple(mask.shape)}")


class SamplerView:
    """All that a collector or a schedule may ask of a sampler."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler

    @property
    def steps(self) -> int:
        return self._sampler._steps

    @property
    def chains(self) -> int | None:
        """The length of the parameters' leading axis, if they hold several chains."""
        return self._sampler._chains

    @property
    def seed(self) -> int:
        return self._sampler._groups[0]["seed"]

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for parameter, _ in self._sampler._parameters()]

    @property
    def masks(self) -> dict[Tensor, Tensor | None]:
        """For each parameter."""
        return {parameter: group["mask"] for parameter, group in self._sampler._parameters()}

    @property
    def is_first_rank(self) -> bool:
        return self._sampler._ranks.is_first

    @property
    def will_move(self) -> bool:
        """False before a step at lr 0, which only sets up state."""
        return any(group["lr"] for group in self._sampler._groups)

    @property
    def is_sampling(self) -> bool:
        """False after a step that was not meant to give a draw."""
        return self._sampler._is_sampling()

    @property
    def warmup_left(self) -> int:
        """In steps."""
        return max(max(group["warmup"] - group.get("warmed", group["step"]) for group in self._sampler._groups), 0)

    @property
    def newcomer(self) -> str | None:
        """A parameter that moved for the first time in the last step."""
        step, number = self._sampler._last_newcomer
        return self._sampler._describe(number) if step == self.steps else None

    def stats(self) -> dict[str, Tensor]:
        """The statistics to keep with a draw, one value for each chain."""
        return self._sampler._draw_stats()

    def raise_pending(self) -> None:
        self._sampler._raise_pending()

    def expect_cycles(self) -> None:
        self._sampler._expect_cycles()

    def watch(self, before: Callable[..., None], after: Callable[..., None]) -> list[RemovableHandle]:
        return [self._sampler.register_step_pre_hook(before), self._sampler.register_step_post_hook(after)]
