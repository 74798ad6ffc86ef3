"""What a resume needs under Lightning's fine-tuning callbacks.

They store live parameter groups, whose priors and masses `weights_only` refuses. They also freeze the backbone again at
every start, and leave it so, which would change the posterior in silence.
"""

from torch import nn
from torch.optim.optimizer import StateDict

from ..mass import Mass
from ..priors import Prior

_GROUPS, _TRAINABLE = "internal_optimizer_metadata", "qsgmc_trainable"


def _states(checkpoint: StateDict) -> list[StateDict]:
    return [state for state in checkpoint.get("callbacks", {}).values() if isinstance(state, dict) and _GROUPS in state]


def prepare(checkpoint: StateDict, model: nn.Module) -> None:
    """The sampler's own state has the priors and masses, and is loaded after these groups."""
    for state in _states(checkpoint):
        state[_GROUPS] = {number: list(map(_plain, groups)) for number, groups in state[_GROUPS].items()}
        state[_TRAINABLE] = [name for name, parameter in model.named_parameters() if parameter.requires_grad]


def _plain(group: StateDict) -> StateDict:
    return {name: value for name, value in group.items() if not isinstance(value, Mass | Prior)}


def unfreeze(checkpoint: StateDict, model: nn.Module) -> None:
    names = {name for state in _states(checkpoint) for name in state.get(_TRAINABLE, ())}
    for name, parameter in model.named_parameters():
        if name in names and not parameter.requires_grad:
            parameter.requires_grad_()
            owner = model.get_submodule(name.rpartition(".")[0])
            if getattr(owner, "running_mean", None) is not None:  # Lightning freezes a norm layer's statistics with it
                owner.track_running_stats = True  # type: ignore[assignment]
