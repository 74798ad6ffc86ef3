"""A device called "mock", written in Python. Its memory is the CPU's, and it is as strict as an accelerator.

Importing this registers it for good, so only a process of its own may.
"""

import functools

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("mock")
DEVICE, CPU = torch.device("mock:0"), torch.device("cpu")
has_float64 = True

aten = torch.ops.aten
_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_TRANSFERS = (aten._copy_from.default, aten.copy_.default)


def _alias(tensor, device, into=None):
    """The same memory, seen as another device's."""
    held = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(held.data_ptr(), device, held.nbytes())
    storage.owner = held
    if into is None and device == CPU:
        into = torch.empty(0, dtype=tensor.dtype, device=CPU)
    elif into is None:
        assert has_float64 or tensor.dtype is not torch.float64, "this device has no float64"
        into = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    if device == CPU:
        return into.set_(storage, *layout)
    return aten.set_.source_Storage_storage_offset.redispatch(_ON_CPU, into, storage, *layout)


def _each(change, value):
    """Faster than torch's pytrees, which matters for every operation."""
    if isinstance(value, torch.Tensor):
        return change(value)
    return type(value)([_each(change, part) for part in value]) if type(value) in (list, tuple) else value


@functools.cache
def _traits(op):
    """Whether it only works out shapes, and each argument's name, whether it is written, and if it may be a CPU's."""
    shapes_only = op.is_view or op.overloadpacket is aten.set_
    arguments = [(a.name, bool(a.alias_info and a.alias_info.is_write)) for a in op._schema.arguments]
    return shapes_only, [(name, written, op in _TRANSFERS or name == "indices") for name, written in arguments]


def _run(op, *args, **kwargs):
    shapes_only, arguments = _traits(op)
    if shapes_only:
        return op.redispatch(_ON_CPU, *args, **kwargs)
    originals, args = {}, list(args)

    def to_cpu(tensor):
        if tensor.is_cpu:
            # An accelerator takes a CPU scalar as an input, but cannot write to one.
            assert lenient or not (tensor.ndim or written), f"{op} mixes devices"
            return tensor
        # An empty one may be an output that has yet to grow.
        made = _alias(tensor, CPU) if tensor.numel() else torch.empty(tensor.shape, dtype=tensor.dtype, device=CPU)
        originals[id(made)] = made, tensor
        return made

    for place, (name, written, lenient) in enumerate(arguments):  # noqa: B007
        if place < len(args):
            args[place] = _each(to_cpu, args[place])
        elif name in kwargs:
            kwargs[name] = CPU if name == "device" else _each(to_cpu, kwargs[name])
    if "bitwise" in op.__name__ and isinstance(args[-1], int):  # it arrives as a number, and must leave as a tensor
        args[-1] = torch.tensor(args[-1])
    result = args[1].copy_(args[0]) if op is aten._copy_from.default else op(*args, **kwargs)
    for made, tensor in originals.values():
        if made.shape != tensor.shape:
            _alias(made, DEVICE, tensor)
    if op is aten._copy_from.default and id(result) not in originals:
        return result
    return _each(lambda tensor: originals[id(tensor)][1] if id(tensor) in originals else _alias(tensor, DEVICE), result)


_everything, _aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_everything.fallback(_run, "PrivateUse1")
# torch would run each of these as two: one that makes the output, and one that fills it.
for _name in torch._C._dispatch_get_registrations_for_dispatch_key("CompositeExplicitAutogradNonFunctional"):
    if _name.startswith("aten::") and torch._C._dispatch_has_kernel_for_dispatch_key(_name, "CPU"):
        _packet, _, _overload = _name.removeprefix("aten::").partition(".")
        _op = getattr(getattr(aten, _packet), _overload or "default")
        _aten.impl(_op, functools.partial(_run, _op), "PrivateUse1")
