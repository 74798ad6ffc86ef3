"""A first cut on data, made in the user's own weights as a schedule takes its first step."""

from collections.abc import Callable

from torch import Tensor, nn

from ..common.checks import warn
from ..common.distributed import Ranks
from ..common.group import Group
from ..draws.models import plain_name, unwrap
from ..fitting.ranks import ranks_of
from .channels.ledger import all_tensors
from .refit.examples import ExampleCalls
from .refit.refitter import Refitter
from .survey import Survey, surveying


def moved_tensors(model: nn.Module, groups: list[Group]) -> dict[str, Tensor]:
    """By name."""
    moved = {parameter for group in groups for parameter in group["params"] if parameter.requires_grad}
    named = unwrap(model).named_parameters(remove_duplicate=False)
    return {plain_name(name): tensor for name, tensor in named if tensor in moved}


class FirstCut:
    """It waits for the first step, since a job that resumes builds its schedule anew, and must not be cut again."""

    def __init__(self, model: nn.Module, survey: Survey, examples: ExampleCalls, moved: dict[str, Tensor]) -> None:
        self._model, self._survey, self._examples, self.moved = model, survey, examples, moved
        self._ranks = ranks_of(model)
        if self._ranks.group is None and Ranks("auto").group is not None:
            warn("Each rank will cut this model by its own examples. If they are replicas, pass the model in its DDP.")

    def make(self, cut: Callable[[Survey, Refitter], Tensor]) -> Tensor:
        """`cut` changes the survey's model. All ranks get the first one's weights, and what `cut` returned there."""
        own, device = all_tensors(self._survey.model), next(iter(self.moved.values())).device
        with surveying():
            for name, tensor in all_tensors(unwrap(self._model)).items():
                if plain_name(name) in own and own[plain_name(name)].shape == tensor.shape:
                    own[plain_name(name)].copy_(tensor)
            found = cut(self._survey, Refitter(self._survey, self._examples, self.moved)).to(device)
            shared = [self.moved[name].copy_(own[name]) for name in self.moved if name in own]
            self._ranks.copy_first([each.detach() for each in (*shared, found)])
        return found
