"""Copies from a device to the host. From a CUDA device they run beside the next steps."""

import torch
from torch import Tensor

from ..common.distributed import whole


def to_host(tensor: Tensor) -> Tensor:
    """All of `tensor`. It may share its memory."""
    return whole(tensor.detach()).cpu()


class Transfer:
    """The values that some tensors have now."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self._ready: dict[torch.device, torch.cuda.Event] = {}
        self._copies: dict[str, Tensor] = {}
        roomy = {device for device in {tensor.device for tensor in tensors.values()} if _has_room(device, tensors)}
        for key, tensor in tensors.items():
            device = tensor.device if tensor.device in roomy else "cpu"
            self._copies[key] = whole(tensor.detach()).to(device, copy=True, memory_format=torch.contiguous_format)
        for device in roomy:
            self._ready[device] = torch.cuda.current_stream(device).record_event()

    @property
    def is_on_host(self) -> bool:
        return not self._ready

    def on_host(self) -> dict[str, Tensor]:
        """This waits for the copies alone, so another thread can call it while the device goes on."""
        copies, self._copies = self._copies, {}
        for device, ready in self._ready.items():
            stream = torch.cuda.Stream(device)
            stream.wait_event(ready)
            with torch.cuda.stream(stream):
                copies |= {key: copy.cpu() for key, copy in copies.items() if copy.device == device}
        return copies


def _has_room(device: torch.device, tensors: dict[str, Tensor]) -> bool:
    """For a second copy, with as much again to spare, beyond all that torch has reserved for the steps."""
    if device.type != "cuda":
        return False
    size = sum(tensor.numel() * tensor.element_size() for tensor in tensors.values() if tensor.device == device)
    return torch.cuda.mem_get_info(device)[0] > 2 * size
