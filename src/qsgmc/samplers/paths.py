"""What the samplers share that run a whole path through a closure in each `step`, and then accept or reject it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _noise as noise
from .._distributed import is_sharded
from ..hamiltonian import metric
from ..hamiltonian.leapfrog import Point
from ..hamiltonian.potential import Potential
from .base import Sampler, State, copy_into
from .options import Group

# One path moves all groups under one energy.
_SHARED = ("temperature", "num_data", "path_length", "warmup", "chains", "diffusion", "thermostat_mass", "metropolis")


class PathSampler(Sampler):
    """The state belongs to the chain, not to a parameter, so all of it is kept with the first trainable one."""

    # Makes GradScaler leave its marks on the optimizer, so that it can be refused.
    _step_supports_amp_scaling = True

    def _check_parameter(self, parameter: Tensor, group: Group) -> None:
        super()._check_parameter(parameter, group)
        if parameter.requires_grad and parameter.element_size() < 4:
            raise TypeError(
                f"{self._name} needs float32 or float64 weights, got {parameter.dtype}; QSGNHT takes half ones"
            )
        if is_sharded(parameter):
            raise TypeError(f"{self._name} does not take sharded weights; use DDP, or a minibatch sampler")
        if (chains := group.get("chains")) is not None and parameter.shape[:1] != (chains,):
            shape = tuple(parameter.shape)
            raise ValueError(
                f"with chains={chains} every parameter needs a leading axis of that length, got shape {shape}"
            )

    def _check_groups(self, groups: list[Group]) -> None:
        super()._check_groups(groups)
        for name in _SHARED:
            if len(values := {group.get(name) for group in groups}) > 1:
                raise ValueError(f"{self._name} moves all groups along one path, so they need one {name}, got {values}")

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run one path, and return the loss where the chain ends up.

        `closure` computes the loss, calls `backward()` and returns the loss. It need not clear the gradients.
        """
        if "found_inf" in self.__dict__:
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(f"{self._name} does not work under GradScaler, which would scale its gradients")
        self._check_groups(self.param_groups)
        idle = not any(group["lr"] for group in self.param_groups)
        if not (callable(closure) or (idle and closure is None)):
            raise TypeError(
                f"{self._name}.step needs a closure that computes the loss, calls backward() and returns it"
            )
        for parameter, group in self._parameters():
            self._check_parameter(parameter, group)
        potential = Potential(self.param_groups, closure or (lambda: None), self._ranks)
        owner = self._owner() if self.state else potential.parameters[0]
        with torch.no_grad():
            weights = potential.read()
            state = self.state.get(owner) or self._new_state(weights, self.param_groups[0])
        if idle:
            self.state[owner] = state
            with torch.enable_grad():
                return None if closure is None else closure()
        with torch.no_grad():
            try:
                generator = noise.generator(weights.device, (self._seed(weights.device), noise.PATH), self._steps)
                end = self._move(potential, state, generator)
                weights = end.weights
            finally:
                potential.write(weights)
        self.state[owner] = state
        self._set_everywhere("step", self._steps + 1)
        self._after_path(state)
        return end.loss.to(potential.loss_dtype).view(-1 if self._chains else ())

    def _owner(self) -> Tensor:
        return next((p for p, state in self.state.items() if state), next(iter(self.state)))

    def _new_state(self, weights: Tensor, group: Group) -> State:
        raise NotImplementedError

    def _move(self, potential: Potential, state: State, generator: torch.Generator) -> Point:
        """Where one path takes the chains. `state` changes only once the closure has been called for the last time."""
        raise NotImplementedError

    def _after_path(self, state: State) -> None:
        pass

    def _start(self, potential: Potential) -> Point:
        start = potential.here()
        finite = start.energy.isfinite() & start.gradient.isfinite().all(1).to(start.energy.device)
        if not finite.all():
            chains = f" of chains {(~finite).nonzero()[:, 0].tolist()}" if self._chains else ""
            raise ValueError(
                f"the starting energy{chains} or its gradient is not finite "
                f"(energy {start.energy[~finite][0].item()}); start at a point inside the support"
            )
        if all(parameter.grad is None for parameter in potential.parameters):
            raise ValueError("the closure left no gradient on any parameter; it must call backward() on the loss")
        return start

    def _draw_metric(
        self, potential: Potential, like: Tensor, generator: torch.Generator, unit: bool = False
    ) -> metric.Metric:
        groups = []
        for index, (columns, group) in enumerate(potential.groups):
            law, key = group["mass"], ("mass", index, like.device, like.dtype)
            if law._shape and law._shape[0] != columns.stop - columns.start:
                raise ValueError("a vector or matrix mass covers its whole group; put frozen parameters in another")
            if key not in self._cache or self._cache[key].law is not law:
                self._cache[key] = metric.MassTable(law, like)
            groups.append((columns, group["lr"], None if unit else self._cache[key]))
        return metric.draw(groups, like, generator)

    def state_dict(self) -> dict[str, Any]:
        packed = super().state_dict()
        if packed["state"]:
            # torch.distributed.checkpoint looks for a state under every trainable parameter.
            for key, (parameter, _) in enumerate(self._parameters()):
                if parameter.requires_grad and not packed["state"].get(key):
                    packed["state"][key] = {"elsewhere": True}
        return packed

    def _restore(self, parameter: Tensor, saved: State, groups: list[Group]) -> State:
        if "elsewhere" in saved:
            return {}
        ours = [
            {**saved_group, "params": g["params"]} for saved_group, g in zip(groups, self.param_groups, strict=True)
        ]
        state = self._new_state(Potential(ours, lambda: None, self._ranks).read().detach(), groups[0])
        for key, blank in state.items():
            state[key] = copy_into(blank, saved[key]) if isinstance(blank, Tensor) else type(blank)(saved[key])
        return state

    @property
    def stats(self) -> dict[str, Tensor]:
        """The last path's statistics under ArviZ's names, with a value for each chain if `chains` is set."""
        state = self.state[self._owner()] if self.state and self._steps else {}
        prefix = "stats/"
        stats = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        return {name: (value if self._chains else value[0]).clone() for name, value in stats.items()}
