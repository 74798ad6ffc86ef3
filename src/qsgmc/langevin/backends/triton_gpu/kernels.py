"""The three kernels. They differ only by the weights' dtype: all options are data, so none of them recompiles."""

import hashlib
from pathlib import Path

import torch
import triton
import triton.language as tl

from .. import resident
from . import normals, values
from . import rows as row_work
from .language import CHUNK, FACTOR, HEAD, ORDER_SIZE, ROW, SUM, Block, constant, inlined, total
from .tables import WEIGHTS

_FAULT, _LARGEST = constant(resident.FAULT), constant(torch.finfo(torch.float32).max)
# Triton's cache on disk does not notice every change in the constants and the rule that a kernel takes in.
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[2].rglob("*.py")))))


def options(dtype: torch.dtype, is_amd: bool) -> dict[str, int]:
    """For every launch. 128 threads have eight values of a tile each, which is 128 bits in half precision."""
    version = int(_SOURCES.hexdigest()[:7], 16)
    # Left to itself, NVIDIA's assembler would rather spill than go beyond 128 registers.
    threads = {"num_warps": 2} if is_amd else {"num_warps": 4, "maxnreg": 168}
    return {"KIND": WEIGHTS[dtype], "VERSION": version, **threads}


@inlined
def _find(chunk: Block, owners: Block, table: Block, words: Block) -> Block:
    """A chunk's row and its number, its start in the chain and in the tensor, its values, and its gradient."""
    index = tl.load(owners + chunk).to(tl.int64)
    row = table + index * ROW.WIDTH
    start, size = (chunk - tl.load(row + ROW.first_chunk)) * CHUNK, tl.load(row + ROW.size)
    first, count = tl.load(row + ROW.chain) * size + start, tl.minimum(size - start, CHUNK).to(tl.int32)
    return row, index, start, first, count, tl.load(words + HEAD.WIDTH + tl.load(row + ROW.slot))


@inlined
def _is_whole(addresses: Block, first: Block, count: Block) -> Block:
    return (count == CHUNK) & (((addresses & 14) | (first & 15)) == 0)


@inlined
def _faults(at: Block, first: Block, count: Block, KIND: tl.constexpr, WHOLE: tl.constexpr) -> Block:
    one = values.gradient(at, values.tile(first, count, 512), KIND, WHOLE)
    other = values.gradient(at, values.tile(first + 512, count - 512, 512), KIND, WHOLE)
    return total(tl.where((tl.abs(one) <= _LARGEST) & (tl.abs(other) <= _LARGEST), 0, 1))


@triton.jit
def check(
    owners: Block,
    table: Block,
    words: Block,
    orders: Block,
    numbers: Block,
    factors: Block,
    gates: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each chunk looks at its gradient. One more for each row works out its factors."""
    program, chunks = tl.program_id(0).to(tl.int64), tl.load(words + HEAD.chunks)
    if program < chunks:
        row, index, _start, first, count, at = _find(program, owners, table, words)
        if _is_whole(at, first, count):
            faults = _faults(at, first, count, KIND, True)
        else:
            faults = _faults(at, first, count, KIND, False)
        if faults != 0:
            tl.atomic_max(gates + tl.load(words + HEAD.gate), (_FAULT - tl.load(row + ROW.number)).to(tl.int32))
    else:
        index = program - chunks
        row = table + index * ROW.WIDTH
        order, rows = orders + tl.load(row + ROW.order) * ORDER_SIZE, tl.load(words + HEAD.rows)
        row_work.prepare(order, numbers + index, rows, tl.load(words + HEAD.step), factors + index * FACTOR.WIDTH)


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
    row: Block, factors: Block, words: Block, span: Block, KIND: tl.constexpr, LANES: tl.constexpr, WHOLE: tl.constexpr
) -> Block:
    """Up to `4 * LANES` values. `span` is as from `_find`. Returns their five sums."""
    start, first, count, at = span
    # The key and the streams are the CPU kernel's. Chains are never sharded, so they share a word of the key.
    seed, number = tl.load(words + HEAD.seed), tl.load(row + ROW.number)
    copy, turn = tl.load(words + HEAD.shard) + tl.load(row + ROW.chain), tl.load(words + HEAD.step)
    key = (seed.to(tl.uint32), (seed >> 32).to(tl.uint32), number.to(tl.uint32), copy.to(tl.uint32))
    spread, fresh = tl.load(factors + FACTOR.spread), tl.load(factors + FACTOR.fresh)
    bits = _noise_words(spread, start, 0, turn, key, LANES)
    fresh_bits = _noise_words(fresh, start, (tl.load(row + ROW.momentum) != 0).to(tl.int64), turn, key, LANES)
    zero = tl.full((), 0, tl.float32)
    before, after, changes, loads, work = zero, zero, zero, zero, zero
    for half in range(2):
        if half * 512 < count:
            place = values.tile(first + half * 512, count - half * 512, LANES)
            z, z1 = _scaled_normals(spread, bits, half, LANES), _scaled_normals(fresh, fresh_bits, half, LANES)
            a, b, c, d, e = values.advance(row, factors, at, place, z, z1, KIND, WHOLE)
            before, after, changes, loads, work = before + a, after + b, changes + c, loads + d, work + e
    return before, after, changes, loads, work


@triton.jit
def step(
    owners: Block,
    table: Block,
    words: Block,
    factors: Block,
    sums: Block,
    gates: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each chunk moves it, and leaves its sums."""
    if tl.load(gates + tl.load(words + HEAD.gate)) == 0:
        chunk = tl.program_id(0).to(tl.int64)
        row, index, start, first, count, at = _find(chunk, owners, table, words)
        mine, addresses = factors + index * FACTOR.WIDTH, at
        for column in tl.static_range(ROW.slot):
            addresses |= tl.load(row + column)
        if _is_whole(addresses, first, count):
            before, after, changes, loads, work = _move(row, mine, words, (start, first, count, at), KIND, 512, True)
        else:
            # One block of noise at a time, since a thread now needs an address for each of its values.
            zero = tl.full((), 0, tl.float32)
            before, after, changes, loads, work = zero, zero, zero, zero, zero
            for done in range(0, CHUNK, 1024):
                if done < count:
                    a, b, c, d, e = _move(
                        row, mine, words, (start + done, first + done, count - done, at), KIND, 256, False
                    )
                    before, after, changes, loads, work = before + a, after + b, changes + c, loads + d, work + e
        found = (before, after, changes, loads, work)
        for column in tl.static_range(SUM.WIDTH):
            tl.store(sums + chunk * SUM.WIDTH + column, found[column])


@inlined
def _add_up(sums: Block, chunks: Block) -> Block:
    """In a fixed order, so that a run can be repeated bit for bit."""
    lanes, found, done = tl.arange(0, 512), tl.full((512,), 0, tl.float64), chunks * 0
    while done < chunks:
        found += tl.load(sums + (done + lanes) * SUM.WIDTH, done + lanes < chunks, 0.0).to(tl.float64)
        done += 512
    return total(found)


@triton.jit(do_not_specialize=["adds_up", "settles"])
def finish(
    table: Block,
    words: Block,
    orders: Block,
    numbers: Block,
    sums: Block,
    totals: Block,
    gates: Block,
    adds_up: Block,
    settles: Block,
    KIND: tl.constexpr,
    VERSION: tl.constexpr,
) -> None:
    """A program for each row adds up its chunks, and settles. With shards, an all-reduce comes between the two."""
    if tl.load(gates + tl.load(words + HEAD.gate)) == 0:
        index, rows = tl.program_id(0).to(tl.int64), tl.load(words + HEAD.rows)
        row, mine = table + index * ROW.WIDTH, totals + index * SUM.WIDTH
        order = orders + tl.load(row + ROW.order) * ORDER_SIZE
        if adds_up != 0:
            at, chunks = (
                sums + tl.load(row + ROW.first_chunk) * SUM.WIDTH,
                (tl.load(row + ROW.size) + CHUNK - 1) // CHUNK,
            )
            found = (
                _add_up(at, chunks),
                _add_up(at + 1, chunks),
                _add_up(at + 2, chunks),
                _add_up(at + 3, chunks),
                _add_up(at + 4, chunks),
            )
            a, b, c, d, e = row_work.from_sums(row, order, numbers + index, rows, found)
        else:
            a, b, c, d, e = tl.load(mine), tl.load(mine + 1), tl.load(mine + 2), tl.load(mine + 3), tl.load(mine + 4)
        whole = (a, b, c, d, e)
        if settles != 0:
            row_work.settle(order, numbers + index, rows, whole)
        else:
            for column in tl.static_range(SUM.WIDTH):
                tl.store(mine + column, whole[column])
