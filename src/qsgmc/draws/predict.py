"""Predictions averaged over draws."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from .._precision import widest
from .models import named_tensors, plain_name, unwrap
from .samples import Samples, each_draw, size_of


def _check_fit(samples: Samples, tensors: dict[str, Tensor]) -> None:
    if 0 in size_of(samples):
        raise ValueError("there are no draws to predict from; has the chain run past burn_in + thin steps?")
    for name, draw in next(each_draw(samples)).items():
        if name not in tensors:
            raise ValueError(f"the draws hold {name!r}, but the model has only {list(tensors)}")
        if draw.shape != tensors[name].shape:
            shapes = f"{tuple(draw.shape)} in a draw, but {tuple(tensors[name].shape)} in the model"
            raise ValueError(f"{name!r} has shape {shapes}; predict needs the model of one chain")


@torch.no_grad()
def predict(
    model: nn.Module, samples: Mapping[str, Tensor], inputs: object, *, transform: Callable[..., Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, over all draws, of `transform(model(inputs))` in eval mode.

    A tuple of `inputs` is passed as positional arguments, and a mapping as keywords. The model is left as it was.
    """
    samples = samples if isinstance(samples, Samples) else Samples(samples)
    model = unwrap(model)
    tensors = named_tensors(model)
    names = {plain_name(name): name for name in tensors}
    _check_fit(samples, {plain: tensors[name] for plain, name in names.items()})
    args, kwargs = (
        ((), dict(inputs)) if isinstance(inputs, Mapping) else (inputs if isinstance(inputs, tuple) else (inputs,), {})
    )

    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        for count, draw in enumerate(each_draw(samples), 1):
            values = {names[name]: value.to(tensors[names[name]], copy=True) for name, value in draw.items()}
            output = torch.func.functional_call(model, values, args, kwargs)
            output = output if transform is None else transform(output)
            if not isinstance(output, Tensor):
                raise TypeError(
                    f"predict needs one tensor of output, got {type(output).__name__}; pick it with transform="
                )
            # Welford's update: a sum of squares would lose a small spread around a large mean.
            wide = output.to(widest(output.device))
            if count == 1:
                mean = squares = torch.zeros_like(wide)
            change = wide - mean
            mean = mean + change / count
            squares = squares + change * (wide - mean)
    finally:
        for module, training in modes:
            module.training = training
    dtype = torch.promote_types(output.dtype, torch.float32)
    return mean.to(dtype), (squares / count).sqrt().to(dtype)
