"""What lies behind a tensor: whether it has memory of its own, and in what order."""

import torch
from torch import Tensor, UntypedStorage, nn
from torch._subclasses import FakeTensor

_BASIC = (Tensor, nn.Parameter)


def is_wrapper(tensor: Tensor) -> bool:
    """Whether `tensor` is of a subclass that does its own arithmetic. Torch's stand-ins for tracing are not."""
    kind = type(tensor)
    return kind not in _BASIC and kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ and kind is not FakeTensor


def address(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> int:
    """Where the values of `tensor` start, if `numel()` of them lie there as plain memory of that kind. Else 0."""
    if type(tensor) not in _BASIC and (
        is_wrapper(tensor) or type(tensor) is FakeTensor or type(tensor).data_ptr is not Tensor.data_ptr
    ):
        return 0
    if tensor.dtype is not dtype or tensor.device != device or tensor.is_neg():
        return 0
    try:
        start, storage = tensor.data_ptr(), tensor.untyped_storage()
        first = storage.data_ptr()
    except RuntimeError:  # sparse tensors, and those of torch.func, have no storage
        return 0
    inside = first and first <= start <= first + storage.nbytes() - tensor.nbytes
    return start if inside and not start % dtype.itemsize else 0


def is_freed(tensor: Tensor) -> bool:
    """Whether the storage has been shrunk under `tensor`. Torch's own operations may crash on that."""
    if type(tensor) not in _BASIC or tensor.layout is not torch.strided or tensor._is_zerotensor():
        return False
    try:
        room = tensor.untyped_storage().nbytes() // tensor.element_size() - int(tensor.storage_offset())
    except RuntimeError:
        return False
    if tensor.is_contiguous():
        return room < tensor.numel()
    return room <= sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))


def extents(tensors: list[Tensor]) -> tuple[list[int], list[int]]:
    """They change when one of them goes to another device, or is freed."""
    return list(map(Tensor.get_device, tensors)), list(map(UntypedStorage.nbytes, map(Tensor.untyped_storage, tensors)))


def order(tensor: Tensor) -> list[int]:
    """The dimensions from the outermost in memory to the innermost."""
    dims = range(tensor.ndim)
    return list(dims) if tensor.is_contiguous() else sorted(dims, key=tensor.stride, reverse=True)


def has_no_gaps(tensor: Tensor) -> bool:
    return tensor.is_contiguous() or tensor.permute(order(tensor)).is_contiguous()


def blank_like(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Plain, unset memory with the shape and order of `tensor`."""
    if is_wrapper(tensor):
        return torch.empty(tensor.shape, dtype=dtype, device=tensor.device)
    return torch.empty_like(tensor, dtype=dtype)


def plain(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor` in `dtype`. Of a wrapper subclass, `copy_` is all that is asked."""
    return blank_like(tensor, dtype).copy_(tensor) if is_wrapper(tensor) else tensor.to(dtype)
