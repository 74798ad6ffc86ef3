"""What the samplers share that run a whole path through a closure in each `step`, and then accept or reject it."""

from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from ..common import noise
from ..common.checks import restored
from ..common.distributed import is_sharded
from ..common.group import Group
from ..hamiltonian import checks, metric
from ..hamiltonian.potential import Point, Potential
from ..hamiltonian.state import PathState
from ..mass import shape_of
from ..priors import needs_start
from .base import Sampler

# One path moves all groups under one energy.
_SHARED = ("temperature", "num_data", "path_length", "warmup", "chains", "diffusion", "thermostat_mass", "metropolis")


class PathSampler(Sampler):
    """The state belongs to the chain, not to a parameter, so all of it is kept with the first trainable one."""

    # Makes GradScaler leave its marks on the optimizer, so that it can be refused.
    _step_supports_amp_scaling = True
    state: dict[Tensor, PathState]  # type: ignore[assignment]

    def _forget(self) -> None:
        super()._forget()
        self._mass_tables: dict[tuple[int, torch.device, torch.dtype], metric.MassTable] = {}

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        super()._check_parameter(parameter, group)
        if parameter.requires_grad and parameter.element_size() < 4:
            raise TypeError(
                f"{self._name} needs float32 or float64 weights, got {parameter.dtype}; QSGNHT takes half ones"
            )
        if is_sharded(parameter):
            raise TypeError(f"{self._name} does not take sharded weights; use DDP, or a minibatch sampler")

    def _check_groups(self, groups: list[Group]) -> None:
        super()._check_groups(groups)
        for name in _SHARED:
            if len(values := {group.get(name) for group in groups}) > 1:
                raise ValueError(f"{self._name} moves all groups along one path, so they need one {name}, got {values}")

    @torch.compiler.disable
    def step(self, closure: Callable[[], object] | None = None) -> Tensor:  # type: ignore[override]
        """Run one path, and return the loss where the chain ends up.

        `closure` computes the loss, calls `backward()` and returns the loss. It need not clear the gradients.
        """
        if "found_inf" in self.__dict__:
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(f"{self._name} does not work under GradScaler, which would scale its gradients")
        self._check_groups(self._groups)
        idle = not any(group["lr"] for group in self._groups)
        if not (callable(closure) or (idle and closure is None)):
            raise TypeError(
                f"{self._name}.step needs a closure that computes the loss, calls backward() and returns it"
            )
        for parameter, group in self._parameters():
            self._check_parameter(parameter, group)
            self._doubt("energy", checks.if_stale(group.get("prior"), self._name))
        starts = self._starts()
        potential = Potential(self._groups, closure or (lambda: None), self._ranks, starts)
        if (owner := self._owner()) is not None:
            state = self.state[owner]
        with torch.no_grad():
            weights = potential.read()
            if owner is None:
                owner, state = potential.parameters[0], self._new_state(weights, self._groups[0])
        if idle:
            self._keep(owner, state, starts)
            with torch.enable_grad():
                return cast(Tensor, None if closure is None else closure())
        with torch.no_grad():
            try:
                generator = noise.generator(potential.host, (self._seed(weights.device), noise.PATH), self._steps)
                weights, loss = self._move(potential, state, generator)
            finally:
                potential.write(weights)
        self._keep(owner, state, starts)
        for group in self._groups:
            group["step"] += 1
        self._after_path(state)
        return loss.to(potential.loss_dtype).view(-1 if self._chains else ())

    def _owner(self) -> Tensor | None:
        """The parameter with which the chain's state is kept."""
        return next((p for p, state in self.state.items() if "stats/acceptance_rate" in state), None)

    def _starts(self) -> dict[Tensor, Tensor]:
        """The first weights of the parameters whose prior is centred on them. A step at lr 0 is not the first."""
        starts = {}
        for parameter, group in self._parameters():
            if needs_start(group.get("prior")) and parameter.requires_grad:
                kept = self.state.get(parameter, PathState()).get("centre") if self._steps else None
                starts[parameter] = parameter.detach().clone() if kept is None else kept
        return starts

    def _keep(self, owner: Tensor, state: PathState, starts: dict[Tensor, Tensor]) -> None:
        self.state[owner] = state
        for parameter, start in starts.items():
            self.state[parameter]["centre"] = start

    def _new_state(self, weights: Tensor, group: Group) -> PathState:
        raise NotImplementedError

    def _move(self, potential: Potential, state: PathState, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The weights and the losses after one path. `state` changes only after the last call of the closure."""
        raise NotImplementedError

    def _after_path(self, state: PathState) -> None:
        pass

    def _doubt(self, topic: str, message: str | None) -> None:
        if message:
            self._warn_once(topic, message)

    def _start(self, potential: Potential) -> Point:
        def whose(_: Tensor) -> str:
            gradients = [(n, p.grad) for n, (p, _) in enumerate(self._parameters()) if p.grad is not None]
            names = [self._describe(n) for n, gradient in gradients if not gradient.to_dense().isfinite().all()]
            return f"of {', '.join(names) or 'the prior'}"

        start = potential.here()
        checks.check_start(start.place, whose)
        if all(parameter.grad is None for parameter in potential.parameters):
            raise ValueError("the closure left no gradient on any parameter; it must call backward() on the loss")
        return start

    def _draw_metric(
        self, potential: Potential, like: Tensor, generator: torch.Generator, unit: bool = False
    ) -> metric.Metric:
        groups = []
        for index, (columns, group) in enumerate(potential.groups):
            law, key = group["mass"], (index, like.device, like.dtype)
            if (shape := shape_of(law)) and shape[0] != columns.stop - columns.start:
                raise ValueError("a vector or matrix mass covers its whole group; put frozen parameters in another")
            if key not in self._mass_tables or self._mass_tables[key].law is not law:
                self._mass_tables[key] = metric.MassTable(law, like)
            groups.append((columns, group["lr"], None if unit else self._mass_tables[key]))
        return metric.draw(groups, like, generator)

    def state_dict(self) -> StateDict:
        packed = super().state_dict()
        if packed["state"]:
            # torch.distributed.checkpoint looks for a state under every trainable parameter.
            for key, (parameter, _) in enumerate(self._parameters()):
                if parameter.requires_grad and not packed["state"].get(key):
                    packed["state"][key] = {"elsewhere": True}
        return packed

    def _restore(
        self, parameter: Tensor, saved: Mapping[str, object], group: Group, groups: list[Group]
    ) -> Mapping[str, object]:
        blank: dict[str, object] = {"centre": torch.empty_like(parameter)} if "centre" in saved else {}
        if set(saved) - {"elsewhere", "centre"}:
            potential = Potential(groups, lambda: None, self._ranks, {p: p for p, _ in self._parameters()})
            blank |= self._new_state(potential.read().detach(), groups[0])
        return restored(blank, saved)

    @property
    def stats(self) -> dict[str, Tensor]:
        """The last path's statistics under ArviZ's names, with a value for each chain if `chains` is set."""
        if (owner := self._owner()) is None or not self._steps:
            return {}
        prefix, entries = "stats/", cast(dict[str, Tensor], self.state[owner])
        stats = {key.removeprefix(prefix): value for key, value in entries.items() if key.startswith(prefix)}
        return {name: (value if self._chains else value[0]).clone() for name, value in stats.items()}
