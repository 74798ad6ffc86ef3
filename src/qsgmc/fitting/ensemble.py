"""A model with many draws of some of its weights, for any number of threads at once."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from ..draws.feeds import Call
from ..draws.models import named_tensors, plain_name, tables_of
from ..draws.tape import ForwardTape, Trust, Values, draws_at_once, record
from .twin import twin_of

# Gives the outputs of all draws anew, a few at a time, each with the place of its first draw.
Passes = Callable[[], Iterator[tuple[int, Any]]]


def is_traced() -> bool:
    """Whether a graph is being made, which must not depend on sizes or on values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class Ensemble(nn.Module):
    """`model` is a twin, whose own weights give the centre. A call changes nothing that another call reads."""

    def __init__(self, model: nn.Module, draws: Values, pick: Callable[[Any], Any]) -> None:
        super().__init__()
        self.model, self._pick = model, pick
        tensors = named_tensors(model)
        self._own_names = {plain_name(name): name for name in tensors if plain_name(name) in draws}
        for index, (name, own_name) in enumerate(self._own_names.items()):
            self.register_buffer(f"draws_{index}", draws[name].to(tensors[own_name]))
        self.count = max(map(len, draws.values()))
        self._trust: dict[tuple[object, ...], Trust] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trust": {}}

    def train(self, mode: bool = True) -> "Ensemble":
        return self

    @property
    def draws(self) -> Values:
        return dict(zip(self._own_names, tables_of(self)[1].values(), strict=True))

    @property
    def centre(self) -> Values:
        return {name: _tensor_at(self.model, own_name) for name, own_name in self._own_names.items()}

    def forward(self, inputs: Call) -> tuple[Any, Passes]:
        """The model's own output, and the draws'. What follows from no drawn weight is worked out only once."""
        centre, tape = record(lambda: self._pick(self.model(*inputs.args, **inputs.kwargs)), self.centre)
        trust = Trust.NEVER if tape is None else Trust.ONE_BY_ONE if is_traced() else self._trust_in(tape, inputs)

        def passes() -> Iterator[tuple[int, Any]]:
            draws, together = self.draws, draws_at_once(tape.made) if tape and trust is Trust.TOGETHER else 1
            run = tape.replay if tape and trust else self._whole_model(inputs)
            for first in range(0, self.count, together):
                if tape and together > 1:
                    yield (
                        first,
                        tape.replay_many({name: each[first : first + together] for name, each in draws.items()}),
                    )
                else:
                    outputs = run({name: each[first] for name, each in draws.items()})
                    yield first, tree_map(lambda leaf: leaf[None], outputs)

        return centre, passes

    def _trust_in(self, tape: ForwardTape, inputs: Call) -> Trust:
        signature = tape.signature
        if signature not in self._trust:
            # Between the centre and a draw, since either may be the other.
            draws = self.draws
            values = {name: _between(each, draws[name][0], draws[name][-1]) for name, each in self.centre.items()}
            run = self._whole_model(inputs)
            self._trust[signature] = tape.trust(values, record(lambda: run(values), {})[0])
        return self._trust[signature]

    def _whole_model(self, inputs: Call) -> Callable[[Values], Any]:
        """On a twin of its own, since this puts the draw into the model."""
        model = self.model if is_traced() else twin_of(self.model)

        def run(values: Values) -> Any:
            copies = {self._own_names[name]: value.clone() for name, value in values.items()}
            return self._pick(torch.func.functional_call(model, copies, inputs.args, inputs.kwargs))

        return run


def _between(*tensors: Tensor) -> Tensor:
    return torch.stack(tensors).mean(0) if tensors[0].is_floating_point() else tensors[-1]


def _tensor_at(model: nn.Module, name: str) -> Tensor:
    found: Any = model
    for part in name.split("."):
        found = getattr(found, part)
    return found


def joined(parts: list[Any]) -> Any:
    """The outputs of several groups of draws, as one."""
    return parts[0] if len(parts) == 1 else tree_map(lambda *leaves: torch.cat(leaves), *parts)


def size_of(outputs: Any) -> int:
    return sum(leaf.numel() for leaf in tree_leaves(outputs))
