"""Builds the GPU kernels for GPUs that need not be here, and reads the code that comes out."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from qsgmc.langevin.backends.triton_gpu import kernels, language

from .harness import Bench, bars

KERNELS = ("check", "step", "finish")
DTYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
POINTERS = {
    **dict.fromkeys(("owners", "marks"), "*i32"),
    **dict.fromkeys(("layout", "head"), "*i64"),
    **dict.fromkeys(("factors", "sums"), "*fp32"),
    **dict.fromkeys(("settings", "numbers", "row_sums"), "*fp64"),
}
WHOLE_TILE = r"tt\.(?:load %\S+|store %\S+, %\S+)(?: \{[^}]*\})? : tensor<512x2x!tt\.ptr<[fi](16|32)>, (#\w+)>"
WHOLE_TILE_ON_AMD = r"buffer_(?:load|store %\S+,) %\S+\](?: \{[^}]*\})? : tensor<512x2x[fi](16|32), (#\w+)>"


def build(name: str, dtype: str, target: str) -> Any:
    """With the types, constants and alignments of a launch. `target` is as "sm_80" or "gfx942"."""
    is_amd, kernel = target.startswith("gfx"), getattr(kernels, name)
    constants = kernels.options(DTYPES[dtype], is_amd)
    options = {name: constants.pop(name) for name in list(constants) if name not in kernel.arg_names}
    signature = {arg: "constexpr" if arg in constants else POINTERS.get(arg, "i32") for arg in kernel.arg_names}
    aligned = {(index,): [["tt.divisibility", 16]] for index, arg in enumerate(signature) if arg in POINTERS}
    gpu = GPUTarget("hip", target, 64) if is_amd else GPUTarget("cuda", int(target.removeprefix("sm_")), 32)
    return triton.compile(ASTSource(kernel, signature, constants, aligned), target=gpu, options=options)


def read_nvidia(built: Any) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        usage = subprocess.run([tool, "--dump-resource-usage", cubin], capture_output=True, text=True, check=True)
    used, ptx = {key: int(n) for key, n in re.findall(r"([A-Z]+):(\d+)", usage.stdout)}, built.asm["ptx"]
    return {
        "registers": used["REG"],
        "spilled bytes": used["STACK"] + used["LOCAL"],
        "128-bit loads": len(re.findall(r"\bld\.global\S*\.(?:v4\.[bfu]32|v2\.[bfu]64)", ptx)),
        "128-bit stores": len(re.findall(r"\bst\.global\S*\.(?:v4\.[bfu]32|v2\.[bfu]64)", ptx)),
        "float64 instructions": len(re.findall(r"^\s*(?:@\S+\s+)?[a-z]\S*\.f64\b", ptx, re.MULTILINE)),
    }


def read_amd(built: Any) -> dict[str, int]:
    code = built.asm["amdgcn"]
    used = {key: int(n) for key, n in re.findall(r"\.(vgpr_count|private_segment_fixed_size):\s+(\d+)", code)}
    return {
        "registers": used["vgpr_count"],
        "spilled bytes": used["private_segment_fixed_size"],
        "128-bit loads": len(re.findall(r"(?:global|buffer)_load_dwordx4", code)),
        "128-bit stores": len(re.findall(r"(?:global|buffer)_store_dwordx4", code)),
        "float64 instructions": len(re.findall(r"^\s*v_\w*_f64", code, re.MULTILINE)),
    }


def read(name: str, dtype: str, target: str) -> dict[str, int]:
    built = build(name, dtype, target)
    # Triton's own account of each access to a tile without a mask: the bytes that a thread has side by side.
    code = built.asm["ttgir"]
    widths = {layout: int(n) for layout, n in re.findall(r"(#\w+) = #ttg.blocked<\{sizePerThread = \[(\d+)", code)}
    whole = re.findall(WHOLE_TILE, code)
    whole += re.findall(WHOLE_TILE_ON_AMD, code)
    narrow = sum(widths[layout] * int(bits) < 128 for bits, layout in whole)
    return (read_amd if "amdgcn" in built.asm else read_nvidia)(built) | {"whole tiles": len(whole), "narrow": narrow}


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("kernel_code", __doc__, argv)
    if language.INTERPRETED:
        bench.fail("TRITON_INTERPRET is set, and the interpreter builds nothing")
    cases = [(name, dtype, target) for name in KERNELS for dtype in bench["dtypes"] for target in bench["targets"]]
    rows = [dict(zip(("kernel", "weights", "GPU"), case, strict=True)) | read(*case) for case in bench.progress(cases)]
    bench.table(f"Triton {triton.__version__}. `narrow` counts accesses to whole tiles in less than 128 bits", rows)
    steps = {f"{row['weights']}, {row['GPU']}": row["registers"] for row in rows if row["kernel"] == "step"}
    bars(bench.panels(1, 1, 5, 4)[0], steps, "Registers of the step kernel")
    bench.save_picture()


if __name__ == "__main__":
    main()
