"""Lightning's fine-tuning callbacks store live parameter groups, whose priors and masses `weights_only` refuses."""

from torch.optim.optimizer import StateDict

from ..mass import Mass
from ..priors import Prior

_GROUPS = "internal_optimizer_metadata"


def make_plain(checkpoint: StateDict) -> None:
    """Leave those out of `checkpoint`. The sampler's own state has them, and is loaded after these groups."""
    for state in checkpoint.get("callbacks", {}).values():
        if isinstance(state, dict) and _GROUPS in state:
            state[_GROUPS] = {number: list(map(_plain, groups)) for number, groups in state[_GROUPS].items()}


def _plain(group: StateDict) -> StateDict:
    return {name: value for name, value in group.items() if not isinstance(value, Mass | Prior)}
