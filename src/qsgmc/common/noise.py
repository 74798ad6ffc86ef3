"""Random numbers as pure functions of (seed, stream, step), so that there is no generator state to save."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_MASK = 2**64 - 1
_ODD_STRIDE = 0x9E3779B97F4A7C15
# SplitMix64: a shift and a factor for each stage.
_STAGES = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# Where the Mersenne Twister's words lie in the state of torch's CPU generator, counted in 64-bit words.
_TWISTER = slice(3, 3 + 624)

# The first word of a stream's name: what its numbers are for.
MASS, STEP, PATH, BATCHES, DERIVED, BASIS, STARTS = range(7)


def fresh_seed() -> int:
    """From torch's own generator, so that `torch.manual_seed` fixes it."""
    return int(torch.randint(2**63 - 1, (), device="cpu"))


def mix(*words: Any) -> Any:
    """Hash integers to 64 bits, with one SplitMix64 round for each. The last may be an array of uint64."""
    state = 0
    for word in words:
        state = (state + word + _ODD_STRIDE) & _MASK
        for shift, factor in _STAGES:
            state = ((state ^ state >> shift) * factor) & _MASK
    return state


def uniform(*words: Any) -> Any:
    """One number strictly between 0 and 1, or an array of them."""
    return ((mix(*words) >> 12) + 0.5) / 2**52


def strided_seed(stream: tuple[int, ...], step: int) -> int:
    """A 64-bit seed. Within one stream, even its low 32 bits repeat only after 2**32 steps."""
    return (mix(*stream) + step * _ODD_STRIDE) & _MASK


def wide_key(stream: tuple[int, ...], words: int) -> np.ndarray:
    """Hash a stream's name to any number of 32-bit words."""
    return np.frombuffer(hashlib.shake_128(repr(stream).encode()).digest(4 * words), "<u4")


def generator(device: torch.device, stream: tuple[int, ...], step: int) -> torch.Generator:
    """A private generator for one step of one stream."""
    made = torch.Generator(device).manual_seed(strided_seed(stream, step))
    if device.type == "cpu":
        # It reads 32 bits of a seed, so some chains would be shifted copies of others. Fill all of its state.
        state = made.get_state()
        state.numpy().view(np.uint64)[_TWISTER] = wide_key((*stream, step), 624)
        made.set_state(state)
    return made


@contextlib.contextmanager
def seeded(stream: tuple[int, ...], step: int) -> Iterator[None]:
    """For a user's code, which draws from torch's own generators. They are left as they were."""
    # A GPU that is not in use yet is not woken.
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=devices, device_type="cuda"):
        torch.default_generator.set_state(generator(torch.device("cpu"), stream, step).get_state())
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(strided_seed((*stream, device), step))
        yield
