"""Puts each draw into a model in turn."""

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from .chunks import same_bits
from .module_runner import ModuleRunner
from .samples import Samples, each_block, with_draws


def each_draw(
    model: nn.Module, samples: Mapping[str, Tensor], *, update_bn: object = None
) -> Iterator[tuple[int, int]]:
    """Puts each draw into `model`, and yields its `(chain, draw)`. However the loop ends, the model is then as it was.

    For each draw the model is in eval mode and has no gradients yet. Its parameters stay the same objects.

    Args:
        update_bn: Training inputs, as for `predict`. Each draw's BatchNorm statistics are worked out anew on them.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"each_draw needs a module, got {type(model).__name__}")
    samples, runner = with_draws(samples), ModuleRunner(model, update_bn)
    return _loop(runner, samples, runner.names_among(samples))


def _loop(runner: ModuleRunner, samples: Samples, names: list[str]) -> Iterator[tuple[int, int]]:
    tensors = runner.tensors
    with runner, _Backup(tensors, names) as backup:
        # By name: a weight of the draws that stands still, its chain, and the version of the model's weight with it.
        written: dict[str, tuple[Tensor, int, int]] = {}
        for block in each_block(samples, names):
            for row, chain in enumerate(range(block.chains.start, block.chains.stop)):
                for place, draw in enumerate(range(block.draws.start, block.draws.stop)):
                    for name, draws in block.tensors.items():
                        tensor, held = tensors[name], written.get(name)
                        if held and held[0] is draws and held[1:] == (chain, tensor._version):
                            continue
                        backup.overwrite(name, draws[row, place % draws.shape[1]])
                        if draws.shape[1] == 1 and isinstance(tensor, nn.Parameter):
                            written[name] = draws, chain, tensor._version
                    backup.clear_gradients()
                    with torch.no_grad():
                        statistics = runner.fresh_statistics({})
                    with runner.holding(statistics):
                        yield chain, draw


class _Backup(contextlib.AbstractContextManager["_Backup"]):
    """Of a model's values and gradients. The values are kept on the host, so the device needs no second model."""

    def __init__(self, tensors: dict[str, Tensor], drawn: list[str]) -> None:
        self._tensors = tensors
        self._gradients = {tensor: tensor.grad for tensor in tensors.values() if isinstance(tensor, nn.Parameter)}
        # The loop's body may move a buffer or a trainable weight that the draws lack.
        others = set(tensors.values()) - {tensors[name] for name in drawn}
        movable = [tensor for tensor in others if tensor.requires_grad or not isinstance(tensor, nn.Parameter)]
        self._values = {tensor: tensor.detach().to("cpu", copy=True) for tensor in movable if not tensor.is_sparse}

    @torch.no_grad()
    def overwrite(self, name: str, value: Tensor) -> None:
        tensor = self._tensors[name]
        if tensor not in self._values:
            own = tensor.to("cpu", copy=True)
            self._values[tensor] = value if not tensor.requires_grad and same_bits(own, value) else own
        tensor.copy_(value)

    def clear_gradients(self) -> None:
        for parameter in self._gradients:
            parameter.grad = None

    @torch.no_grad()
    def __exit__(self, *_: object) -> None:
        for tensor, value in self._values.items():
            if not same_bits(tensor.cpu(), value):  # not every buffer can be written to
                tensor.copy_(value)
        for parameter, gradient in self._gradients.items():
            parameter.grad = gradient
