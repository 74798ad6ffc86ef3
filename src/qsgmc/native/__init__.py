"""What runs on the CPU through numba: how it is compiled, the threads that it runs on, and its random numbers."""

import functools

# The normals that are made at a time. Which of them a value gets rests on this, so the GPU kernel has it too.
BLOCK = 1024


@functools.cache
def flaw() -> str | None:
    """Why numba cannot be used, if it cannot."""
    try:
        import numba
    except Exception as error:  # it refuses a numpy or an LLVM that it does not know in several ways
        return f"numba cannot be imported ({type(error).__name__}: {error})"
    return "numba's compiler is off, as under NUMBA_DISABLE_JIT" if numba.config.DISABLE_JIT else None
