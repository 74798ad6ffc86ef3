"""A finished network as files, dense, compact and sparse, and what each costs to keep and to run."""

import io
import json
import statistics
import time
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from ..compact import compact
from .network import NETWORKS, normalise
from .records import Cost, Costs, Timing

FORMAT = 1
_METADATA = {"format": "pt", "qsgmc_format": str(FORMAT)}
_BATCH = 1000
# The networks take turns, so that both meet the same load, for this long and at least this often.
_SECONDS, _TURNS = 0.5, 5


class Exports(NamedTuple):
    dense: bytes
    compact: bytes
    sparse: bytes
    costs: Costs
    timing: Timing


def make(network: str, tensors: dict[str, Tensor], images: Tensor) -> Exports:
    """`tensors` are the dense ones, on the CPU, and `images` are what the networks are timed on."""
    with torch.device("meta"):
        model = NETWORKS[network]().eval()
    model.load_state_dict(tensors, assign=True)
    inputs = normalise(images[torch.arange(_BATCH) % len(images)]).view(_BATCH, *model.shape)
    example = inputs[:2].clone()  # the exported file holds it
    small = compact(model, example)
    dense_file, compact_file = safetensors.torch.save(tensors, _METADATA), _exported(small, example)
    sparse_file = _sparse(tensors)
    costs: Costs = {
        "dense": _cost(model, example[:1], dense_file),
        "compact": _cost(small, example[:1], compact_file),
        "sparse_bytes": len(sparse_file),
    }
    return Exports(dense_file, compact_file, sparse_file, costs, _timing(model, small, inputs))


def _exported(model: nn.Module, example: Tensor) -> bytes:
    program = torch.export.export(model, (example,), dynamic_shapes=({0: torch.export.Dim.AUTO},), strict=False)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the folders of whoever ran this
    content = io.BytesIO()
    torch.export.save(program, content)
    return content.getvalue()


def _sparse(tensors: dict[str, Tensor]) -> bytes:
    stored = {name: tensor for name, tensor in tensors.items() if tensor.ndim == 1}
    shapes = {name: list(tensor.shape) for name, tensor in tensors.items() if tensor.ndim > 1}
    for name in shapes:
        flat = tensors[name].flatten()
        stored |= {f"{name}.positions": flat.nonzero()[:, 0].int(), f"{name}.values": flat[flat != 0]}
    return safetensors.torch.save(stored, _METADATA | {"shapes": json.dumps(shapes)})


@torch.no_grad()
def _cost(model: nn.Module, one: Tensor, content: bytes) -> Cost:
    layers, counts = [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv2d)], list[int]()
    hooks = [
        m.register_forward_hook(lambda m, _, out: counts.append(out.numel() * m.weight[0].numel())) for m in layers
    ]
    model(one)
    for hook in hooks:
        hook.remove()
    units = [layers[0].weight.shape[1], *(len(layer.weight) for layer in layers)]
    return {"units": units, "multiply_adds": sum(counts), "bytes": len(content)}


@torch.no_grad()
def _timing(dense: nn.Module, small: nn.Module, inputs: Tensor) -> Timing:
    times: dict[nn.Module, list[float]] = {dense: [], small: []}
    while len(times[dense]) < _TURNS or sum(times[dense]) < _SECONDS:
        for model, found in times.items():
            start = time.perf_counter()
            model(inputs)
            found.append(time.perf_counter() - start)
    return {
        "format": FORMAT,
        "batch": len(inputs),
        "threads": torch.get_num_threads(),
        "dense_seconds": statistics.median(times[dense]),
        "compact_seconds": statistics.median(times[small]),
    }
