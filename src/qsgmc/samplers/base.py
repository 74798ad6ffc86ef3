"""What every sampler shares: groups, the seed, the step count and checkpoints.

All chain state lives in `param_groups` and `state`, the only things that torch copies and saves.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .. import _noise as noise
from .._checks import readable_format, warn
from .._distributed import Ranks, running
from ..mass import Fixed
from .options import CHECKS, Group, check_seed, decode, encode

FORMAT = 1
State = dict[str, Any]
# Kept equal in all groups, since checkpoint tools drop anything that is outside them.
_CHAIN_KEYS = ("seed", "step")


class Sampler(Optimizer):
    """An optimizer whose steps sample `exp(-(num_data * loss + prior energy) / temperature)`."""

    _name: ClassVar[str]
    _fixed_mass: ClassVar[bool] = False
    _takes_matrices: ClassVar[bool] = False
    _checks: ClassVar[dict[str, Callable[[Any], Any]]] = CHECKS

    def __init__(self, params: ParamsT, options: Group, seed: int | None, process_group: Any) -> None:
        self._ranks = Ranks(process_group)
        options = {name: self._checks[name](value) for name, value in options.items()}
        if seed is None:
            seed = int(torch.randint(2**63 - 1, (), device="cpu"))
            if process_group != "auto" and running():
                # Ranks are often seeded alike, and their separate chains must still differ.
                seed = noise.mix(seed, dist.get_rank())
        self._forget()
        super().__init__(params, {**options, "seed": check_seed(seed), "step": 0, "exploring": False})

    def _forget(self) -> None:
        """Drop all that is not chain state. It is rebuilt when needed."""
        self._seed_is_shared = False
        self._warned: set[str] = set()
        # The last good value of each option. They are immutable, so most steps have nothing to check.
        self._checked: Group = {}
        self._cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_ranks": self._ranks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget()

    @property
    def stats(self) -> dict[str, Tensor]:
        """How healthy the chain was at its last step."""
        raise NotImplementedError

    def reseed(self, seed: int) -> None:
        """Take all later noise from `seed`, so that chains forked from one checkpoint part ways."""
        self._set_everywhere("seed", check_seed(seed))
        self._seed_is_shared = False

    def add_param_group(self, param_group: Group) -> None:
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
            param_group.update({key: chain[key] for key in _CHAIN_KEYS})
            for parameter in param_group["params"]:
                self._check_parameter(parameter, param_group)
            self._check_groups(self.param_groups)
        except Exception:
            self.param_groups.pop()
            raise

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        if parameter.is_complex() or (parameter.requires_grad and parameter.layout is not torch.strided):
            raise TypeError(f"{self._name} needs real, dense weights, got {parameter.dtype} in {parameter.layout}")

    def _check_groups(self, groups: list[Group]) -> None:
        """Check the options, which users and schedulers may change between steps, and make them plain values."""
        checks, checked = self._checks, self._checked
        for group in groups:
            for name, value in group.items():
                if name in checks and (name not in checked or checked[name] is not value):
                    if name not in self.defaults:
                        raise ValueError(f"{self._name} has no option {name!r}, but a parameter group sets it")
                    group[name] = checked[name] = checks[name](value)
            if group.get("weight_decay"):
                raise ValueError(f"{self._name} has no weight_decay; use prior=qsgmc.priors.Normal(std) instead")
            mass = group.get("mass")
            if self._fixed_mass and not isinstance(mass, Fixed):
                raise TypeError(f"{self._name} takes a fixed mass, got {mass!r}; QSGNHT and QHMC take random ones")
            if mass is not None and mass._shape and group["params"]:
                size = sum(p.numel() for p in group["params"]) // (group.get("chains") or 1)
                if mass._shape[0] != size:
                    raise ValueError(f"mass has shape {mass._shape}, but its parameter group has {size} values")
            if mass is not None and len(mass._shape) == 2 and not self._takes_matrices:
                raise ValueError(f"{self._name} takes a scalar or diagonal mass; a mass matrix needs QHMC")

    def _parameters(self) -> Iterator[tuple[Tensor, Group]]:
        return ((parameter, group) for group in self.param_groups for parameter in group["params"])

    def _describe(self, index: int) -> str:
        """Name the parameter at `index`, counted over all groups."""
        names = [name for g in self.param_groups for name in g.get("param_names") or [None] * len(g["params"])]
        shape = tuple(list(self._parameters())[index][0].shape)
        return f"parameter {index} ({names[index] + ', ' if names[index] else ''}shape {shape})"

    @property
    def _steps(self) -> int:
        return self.param_groups[0]["step"]

    def _set_everywhere(self, key: str, value: Any) -> None:
        for group in self.param_groups:
            group[key] = value

    def _seed(self, device: torch.device) -> int:
        """The chain's seed. DDP averages gradients only, so replicas with different noise would drift apart."""
        if not self._seed_is_shared:
            self._set_everywhere("seed", self._ranks.first_seed(self.param_groups[0]["seed"], device))
            self._seed_is_shared = True
        return self.param_groups[0]["seed"]

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)

    # What the collector asks.

    @property
    def _chains(self) -> int | None:
        return self.param_groups[0].get("chains")

    def _is_sampling(self) -> bool:
        """False after a step that was not meant to give a draw."""
        return not any(group["exploring"] for group in self.param_groups)

    def _draw_stats(self) -> dict[str, Tensor]:
        """The statistics to keep with a draw, one value for each chain."""
        return {name: value.reshape(-1) for name, value in self.stats.items()}

    # Checkpoints.

    def state_dict(self) -> dict[str, Any]:
        """The chain, as tensors and plain data."""
        self._check_groups(self.param_groups)
        packed = super().state_dict()
        for saved, group in zip(packed["param_groups"], self.param_groups, strict=True):
            saved.update({name: encode(saved[name]) for name in ("mass", "prior") if name in saved})
            saved.update(format=FORMAT, sampler=self._name, shapes=tuple(tuple(p.shape) for p in group["params"]))
        packed["state"] = {key: dict(state) for key, state in packed["state"].items()}
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`. The state of another sampler or model is refused, with nothing changed."""
        groups = self._read_groups(state_dict)
        states = {}
        for saved, group in zip(groups, self.param_groups, strict=True):
            for key, parameter in zip(saved["params"], group["params"], strict=True):
                if state := state_dict["state"].get(key):
                    try:
                        states[parameter] = self._restore(parameter, state, groups)
                    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
                        raise ValueError(f"the state of parameter {key} is damaged: {error!r}") from error
        # torch would cast each tensor to its parameter's dtype and share storage with the source.
        super().load_state_dict({"state": {}, "param_groups": groups})
        self.state.update({parameter: state for parameter, state in states.items() if state})

    def _read_groups(self, state_dict: dict[str, Any]) -> list[Group]:
        if not isinstance(state_dict, dict) or "state" not in state_dict or not state_dict.get("param_groups"):
            raise ValueError("this is not an optimizer's state_dict: it needs 'state' and 'param_groups'")
        groups = [dict(group) for group in state_dict["param_groups"]]
        for saved in groups:
            sampler = saved.pop("sampler", "an optimizer that is not a qsgmc sampler")
            if sampler != self._name:
                raise ValueError(f"this state is from {sampler}, and cannot be loaded into {self._name}")
            readable_format("this sampler state", saved.pop("format", None), FORMAT)
            # torch adds "differentiable" to the defaults of any optimizer that it copies or loads.
            if missing := {"params", "shapes", *self.defaults} - {"differentiable", *saved}:
                raise ValueError(f"this state is damaged: a parameter group lacks {sorted(missing)}")
            saved.update({name: decode(saved[name]) for name in ("mass", "prior") if name in saved})
        theirs = [[tuple(shape) for shape in saved.pop("shapes")] for saved in groups]
        ours = [[tuple(p.shape) for p in group["params"]] for group in self.param_groups]
        if theirs != ours:
            raise ValueError(f"this state is for another model: its groups have shapes {theirs}, and these {ours}")
        self._check_groups([{**s, "params": g["params"]} for s, g in zip(groups, self.param_groups, strict=True)])
        return groups

    def _restore(self, parameter: Tensor, saved: State, groups: list[Group]) -> State:
        """A checked copy of one parameter's saved state, on that parameter's device."""
        raise NotImplementedError


def copy_into(target: Tensor, saved: Tensor) -> Tensor:
    """`copy_`, without its broadcasting."""
    if saved.shape != target.shape:
        raise RuntimeError(f"expected shape {tuple(target.shape)}, got {tuple(saved.shape)}")
    return target.copy_(saved.detach())
