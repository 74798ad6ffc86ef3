"""Random numbers as pure functions of (seed, stream, step), so that there is no generator state to save."""

import torch

_MASK = 2**64 - 1
_ODD_STRIDE = 0x9E3779B97F4A7C15

# The first word of a stream's name: what its numbers are for.
MASS, STEP, PATH, BATCHES = range(4)


def mix(*words: int) -> int:
    """Hash integers to 64 bits, with one SplitMix64 round for each."""
    state = 0
    for word in words:
        state = (state + word + _ODD_STRIDE) & _MASK
        state = ((state ^ state >> 30) * 0xBF58476D1CE4E5B9) & _MASK
        state = ((state ^ state >> 27) * 0x94D049BB133111EB) & _MASK
        state ^= state >> 31
    return state


def uniform(*words: int) -> float:
    """One number strictly between 0 and 1, made on the host."""
    return ((mix(*words) >> 12) + 0.5) / 2**52


def generator(device: torch.device, stream: tuple[int, ...], step: int) -> torch.Generator:
    """A private generator for one step of one stream.

    The CPU generator reads 32 bits of its seed. Hashing the step too would repeat a seed within a long
    run; an odd stride visits all 2**32 first.
    """
    return torch.Generator(device).manual_seed((mix(*stream) + step * _ODD_STRIDE) & _MASK)
