"""A hint in LLVM's IR, for numba's kernels and for traced loops."""

from llvmlite import ir


def emit_prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Start reading the cache line at `address`. It is only a hint, so any address is safe."""
    bytes_at, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind, module = ir.FunctionType(ir.VoidType(), [bytes_at, word, word, word]), builder.module
    hint = module.globals.get("llvm.prefetch.p0") or ir.Function(module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.inttoptr(address, bytes_at), word(0), word(2), word(1)])
