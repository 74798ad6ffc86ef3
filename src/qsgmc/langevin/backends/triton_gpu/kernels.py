"""The three kernels. They differ only by the weights' dtype: all options are data, so none of them recompiles."""

import hashlib
from pathlib import Path

import torch
import triton
import triton.language as tl

from ...faults import FAULT
from ...rule import Numbers, Settings, Sums
from . import language, normals, values
from .language import CHUNK, FACTOR, HEAD, NUMBER, ROW, SETTING, SUM, SUMS_WIDTH, Block, constant, inlined, total
from .tables import WEIGHTS

_FAULT, _LARGEST = constant(FAULT), constant(torch.finfo(torch.float32).max)
# Triton's cache on disk does not notice every change in the constants and the rule that a kernel takes in.
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[2].rglob("*.py")))))


def options(dtype: torch.dtype, is_amd: bool) -> dict[str, int]:
    """For every launch. 128 threads have eight values of a tile each, which is 128 bits in half precision."""
    version = int(_SOURCES.hexdigest()[:7], 16)
    # Left to itself, NVIDIA's assembler would rather spill than go beyond 128 registers.
    threads = {"num_warps": 2} if is_amd else {"num_warps": 4, "maxnreg": 168}
    return {"KIND": WEIGHTS[dtype], "VERSION": version, **threads}


@inlined
def _find(chunk: Block, owners: Block, layout: Block, head: Block) -> Block:
    """A chunk's row and its number, its start in the chain and in the tensor, its values, and its gradient."""
    index = tl.load(owners + chunk).to(tl.int64)
    row = layout + index * ROW.WIDTH
    start, size = (chunk - tl.load(row + ROW.first_block)) * CHUNK, tl.load(row + ROW.size)
    first, count = tl.load(row + ROW.chain) * size + start, tl.minimum(size - start, CHUNK).to(tl.int32)
    return row, index, start, first, count, tl.load(head + HEAD.WIDTH + tl.load(row + ROW.slot))


@inlined
def _is_whole(addresses: Block, first: Block, count: Block) -> Block:
    return (count == CHUNK) & (((addresses & 14) | (first & 15)) == 0)


@inlined
def _faults(at: Block, first: Block, count: Block, KIND: tl.constexpr, WHOLE: tl.constexpr) -> Block:
    one = values.gradient(at, values.tile(first, count, 512), KIND, WHOLE)
    other = values.gradient(at, values.tile(first + 512, count - 512, 512), KIND, WHOLE)
    return total(tl.where((tl.abs(one) <= _LARGEST) & (tl.abs(other) <= _LARGEST), 0, 1))


@inlined
def _load_row(at: Block, WIDTH: tl.constexpr) -> Block:
    found = (tl.load(at),)
    for column in tl.static_range(1, WIDTH):
        found = found + (tl.load(at + column),)  # type: ignore[assignment]  # noqa: RUF005
    return found


@inlined
def _store_row(at: Block, found: Block) -> None:
    for column in tl.static_range(len(found)):
        tl.store(at + column, found[column])


@triton.jit
def check(
    owners: Block,
    layout: Block,
    head: Block,
    settings: Block,
    numbers: Block,
    factors: Block,
    marks: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each chunk looks at its gradient. One more for each row works out its factors."""
    program, chunks = tl.program_id(0).to(tl.int64), tl.load(head + HEAD.chunks)
    if program < chunks:
        row, index, _start, first, count, at = _find(program, owners, layout, head)
        if _is_whole(at, first, count):
            faults = _faults(at, first, count, KIND, True)
        else:
            faults = _faults(at, first, count, KIND, False)
        if faults != 0:
            tl.atomic_max(marks + tl.load(head + HEAD.mark), (_FAULT - tl.load(row + ROW.number)).to(tl.int32))
    else:
        index = program - chunks
        row = layout + index * ROW.WIDTH
        its_settings = Settings(*_load_row(settings + tl.load(row + ROW.settings) * SETTING.WIDTH, SETTING.WIDTH))
        its_numbers = Numbers(*_load_row(numbers + index * NUMBER.WIDTH, NUMBER.WIDTH))
        found = language.coefficients(its_settings, its_numbers, tl.load(head + HEAD.step))
        _store_row(factors + index * FACTOR.WIDTH, its_settings)
        _store_row(factors + index * FACTOR.WIDTH + SETTING.WIDTH, found)


@inlined
def _noise_words(scale: Block, start: Block, stream: Block, turn: Block, key: Block, LANES: tl.constexpr) -> Block:
    a = tl.full((LANES,), 0, tl.uint32)
    b, c, d = a, a, a
    if scale != 0:
        a, b, c, d = normals.words(tl.arange(0, LANES), start // 4, stream, turn, key)
    return a, b, c, d


@inlined
def _scaled_normals(scale: Block, bits: Block, half: Block, LANES: tl.constexpr) -> Block:
    z = tl.full((LANES, 2), 0, tl.float32)
    if scale != 0:
        z = scale * normals.box_muller(tl.where(half == 0, bits[0], bits[2]), tl.where(half == 0, bits[1], bits[3]))
    return z


@inlined
def _move(
    row: Block, factors: Block, head: Block, span: Block, KIND: tl.constexpr, LANES: tl.constexpr, WHOLE: tl.constexpr
) -> Block:
    """Up to `4 * LANES` values. `span` is as from `_find`. Returns a block of their `Sums`."""
    start, first, count, at = span
    # The key and the streams are the CPU kernel's. Chains are never sharded, so they share a word of the key.
    seed, number = tl.load(head + HEAD.seed), tl.load(row + ROW.number)
    copy, turn = tl.load(head + HEAD.shard) + tl.load(row + ROW.chain), tl.load(head + HEAD.step)
    key = (seed.to(tl.uint32), (seed >> 32).to(tl.uint32), number.to(tl.uint32), copy.to(tl.uint32))
    spread, fresh = tl.load(factors + FACTOR.spread), tl.load(factors + FACTOR.fresh)
    bits = _noise_words(spread, start, 0, turn, key, LANES)
    fresh_bits = _noise_words(fresh, start, (tl.load(row + ROW.momentum) != 0).to(tl.int64), turn, key, LANES)
    sums = tl.full((SUMS_WIDTH,), 0, tl.float32)
    for half in range(2):
        if half * 512 < count:
            place = values.tile(first + half * 512, count - half * 512, LANES)
            z, z1 = _scaled_normals(spread, bits, half, LANES), _scaled_normals(fresh, fresh_bits, half, LANES)
            sums += values.advance(row, factors, at, place, z, z1, KIND, WHOLE)
    return sums


@triton.jit
def step(
    owners: Block,
    layout: Block,
    head: Block,
    factors: Block,
    sums: Block,
    marks: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each chunk moves it, and leaves its sums."""
    if tl.load(marks + tl.load(head + HEAD.mark)) == 0:
        chunk = tl.program_id(0).to(tl.int64)
        row, index, start, first, count, at = _find(chunk, owners, layout, head)
        mine, addresses = factors + index * FACTOR.WIDTH, at
        for column in tl.static_range(ROW.slot):
            addresses |= tl.load(row + column)
        if _is_whole(addresses, first, count):
            found = _move(row, mine, head, (start, first, count, at), KIND, 512, True)
        else:
            # One block of noise at a time, since a thread now needs an address for each of its values.
            found = tl.full((SUMS_WIDTH,), 0, tl.float32)
            for done in range(0, CHUNK, 1024):
                if done < count:
                    found += _move(row, mine, head, (start + done, first + done, count - done, at), KIND, 256, False)
        tl.store(sums + chunk * SUMS_WIDTH + tl.arange(0, SUMS_WIDTH), found)


@inlined
def _add_up(sums: Block, chunks: Block) -> Block:
    """In a fixed order, so that a run can be repeated bit for bit."""
    lanes, found, done = tl.arange(0, 512), tl.full((512,), 0, tl.float64), chunks * 0
    while done < chunks:
        found += tl.load(sums + (done + lanes) * SUMS_WIDTH, done + lanes < chunks, 0.0).to(tl.float64)
        done += 512
    return total(found)


@triton.jit(do_not_specialize=["adds_up", "settles"])
def finish(
    layout: Block,
    head: Block,
    settings: Block,
    numbers: Block,
    sums: Block,
    row_sums: Block,
    marks: Block,
    adds_up: Block,
    settles: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each row adds up its chunks, and settles. With shards, an all-reduce comes between the two."""
    if tl.load(marks + tl.load(head + HEAD.mark)) == 0:
        index = tl.program_id(0).to(tl.int64)
        row, mine = layout + index * ROW.WIDTH, row_sums + index * SUMS_WIDTH
        if adds_up != 0:
            first, chunks = sums + tl.load(row + ROW.first_block) * SUMS_WIDTH, tl.load(row + ROW.blocks)
            for column in tl.static_range(SUM.WIDTH):
                tl.store(mine + column, _add_up(first + column, chunks))
        tl.debug_barrier()  # every thread will read what one of them has just written
        if settles != 0:
            its_settings = Settings(*_load_row(settings + tl.load(row + ROW.settings) * SETTING.WIDTH, SETTING.WIDTH))
            its_numbers = Numbers(*_load_row(numbers + index * NUMBER.WIDTH, NUMBER.WIDTH))
            factors = language.coefficients(its_settings, its_numbers, tl.load(head + HEAD.step))
            totals = language.totals(its_settings, factors, Sums(*_load_row(mine, SUM.WIDTH)), its_numbers.moving)
            found = language.next_numbers(its_settings, its_numbers, totals)
            tl.debug_barrier()  # every thread has read what one of them will now write
            _store_row(numbers + index * NUMBER.WIDTH, found)
