"""The work on the values of one chunk, all in float32.

A chunk is taken in tiles of shape (lanes, 2), laid out so that each thread moves the values whose noise it has made.
`place` is what `tile` returns.
`WHOLE` promises that the tile is full and lies on multiples of 16 bytes, which wide loads need.
"""

import triton.language as tl

from .language import FACTOR, ROW, SUM, SUMS_WIDTH, Block, bounded, descend, inlined, prior_force, taken_in, total


@inlined
def tile(first: Block, left: Block, LANES: tl.constexpr) -> Block:
    """The 64-bit index of its first value, the offsets from there, and which of them lie within the tensor."""
    lanes = tl.arange(0, LANES)
    offsets = (lanes // 256 * 1024 + lanes % 256)[:, None] + tl.arange(0, 2)[None, :] * 256
    return first, offsets, offsets < left


@inlined
def _load(address: Block, place: Block, DTYPE: tl.constexpr, WHOLE: tl.constexpr) -> Block:
    start = address.to(tl.pointer_type(DTYPE)) + place[0]
    if WHOLE:
        # A mask that was read 16 values at a time would not lie in the threads that hold those values.
        values = tl.load(tl.multiple_of(start, 4 if tl.uint8 == DTYPE else 16) + place[1])
    else:
        values = tl.load(start + place[1], place[2], 0)
    return values


@inlined
def _store(address: Block, place: Block, values: Block, WHOLE: tl.constexpr) -> None:
    start = address.to(tl.pointer_type(values.dtype)) + place[0]
    if WHOLE:
        tl.store(tl.multiple_of(start, 16) + place[1], values)
    else:
        tl.store(start + place[1], values, place[2])


@inlined
def _widened(bits: Block, KIND: tl.constexpr) -> Block:
    if KIND == 1:
        values = (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    else:
        values = bits.to(tl.float16, bitcast=True).to(tl.float32)
    return values


@inlined
def _rounded(values: Block, KIND: tl.constexpr) -> Block:
    """To the bits of the nearest half-precision number. bfloat16 by hand: sm_75 has none, and the interpreter cuts."""
    if KIND == 1:
        wide = tl.where(values == values, values.to(tl.uint32, bitcast=True), 0x7FC00000)
        bits = ((wide + 0x7FFF + ((wide >> 16) & 1)) >> 16).to(tl.uint16)
    else:
        bits = values.to(tl.float16).to(tl.uint16, bitcast=True)
    return bits


@inlined
def gradient(address: Block, place: Block, KIND: tl.constexpr, WHOLE: tl.constexpr) -> Block:
    g = tl.full(place[1].shape, 0, tl.float32)
    if address != 0:
        if KIND == 0:
            g = _load(address, place, tl.float32, WHOLE)
        elif (address & 1) == 1:
            g = _load(address - 1, place, tl.float32, WHOLE)
        else:
            g = _widened(_load(address, place, tl.uint16, WHOLE), KIND)
    return g


@inlined
def _read_weights(row: Block, place: Block, KIND: tl.constexpr, WHOLE: tl.constexpr) -> Block:
    if KIND == 0:
        x = _load(tl.load(row + ROW.weights), place, tl.float32, WHOLE)
    else:
        # Where the user has written to the weights, the master copy is out of date.
        half = _widened(_load(tl.load(row + ROW.weights), place, tl.uint16, WHOLE), KIND)
        master = _load(tl.load(row + ROW.master), place, tl.float32, WHOLE)
        x = tl.where(_widened(_rounded(master, KIND), KIND) == half, master, half)
    return x


@inlined
def _write_weights(row: Block, place: Block, x: Block, KIND: tl.constexpr, WHOLE: tl.constexpr) -> None:
    if KIND == 0:
        _store(tl.load(row + ROW.weights), place, x, WHOLE)
    else:
        _store(tl.load(row + ROW.master), place, x, WHOLE)
        _store(tl.load(row + ROW.weights), place, _rounded(x, KIND), WHOLE)


@inlined
def _with_prior(g: Block, x: Block, row: Block, factors: Block, place: Block, WHOLE: tl.constexpr) -> Block:
    scale = tl.load(factors + FACTOR.prior_scale)
    if scale != 0:
        centre, offsets = tl.load(row + ROW.centre), x - tl.load(factors + FACTOR.prior_mean)
        if centre != 0:
            offsets -= _load(centre, place, tl.float32, WHOLE)
        g += scale * prior_force(offsets, tl.load(factors + FACTOR.prior_p), tl.load(factors + FACTOR.prior_smoothing))
    return g


@inlined
def _adapted_squares(g: Block, row: Block, factors: Block, place: Block, WHOLE: tl.constexpr) -> Block:
    address = tl.load(row + ROW.squares)
    squares = taken_in(_load(address, place, tl.float32, WHOLE), g, tl.load(factors + FACTOR.squares_rate))
    _store(address, place, squares, WHOLE)
    return squares


@inlined
def _descend(x: Block, g: Block, moves: Block, row: Block, factors: Block, place: Block, WHOLE: tl.constexpr) -> Block:
    mean_address, growth_address = tl.load(row + ROW.gradient_mean), tl.load(row + ROW.growth)
    growth = tl.full(place[1].shape, 0, tl.float32)
    if growth_address != 0:
        growth = _load(growth_address, place, tl.float32, WHOLE)
    mean = tl.where(moves, _load(mean_address, place, tl.float32, WHOLE), 0.0)
    squares = _adapted_squares(g, row, factors, place, WHOLE)
    mean_rate, most_growth = tl.load(factors + FACTOR.mean_rate), tl.load(factors + FACTOR.most_growth)
    move, mean, growth = descend(g, mean, squares, growth, mean_rate, most_growth, tl.load(factors + FACTOR.negligible))
    _store(mean_address, place, mean, WHOLE)
    if growth_address != 0:
        _store(growth_address, place, growth, WHOLE)
    return x - tl.load(factors + FACTOR.lr) * move, squares


@inlined
def _sum_into(column: tl.constexpr, terms: Block) -> Block:
    """A block of `Sums` that holds the sum of `terms` in `column`."""
    return tl.where(tl.arange(0, SUMS_WIDTH) == column, total(terms), 0.0)


@inlined
def advance(
    row: Block, factors: Block, at: Block, place: Block, z: Block, fresh: Block, KIND: tl.constexpr, WHOLE: tl.constexpr
) -> Block:
    """Move one tile, whose gradient is `at` that address. Returns a block of its `Sums`."""
    x, moves = _read_weights(row, place, KIND, WHOLE), place[2]
    if tl.load(factors + FACTOR.in_basis) != 0:
        g, x = x, tl.full(place[1].shape, 0, tl.float32)
    else:
        g = _with_prior(gradient(at, place, KIND, WHOLE), x, row, factors, place, WHOLE)
    mask = tl.load(row + ROW.mask)
    if mask != 0:
        moves = _load(mask, place, tl.uint8, WHOLE) != 0
    g, sums = tl.where(moves, g, 0.0), tl.full((SUMS_WIDTH,), 0, tl.float32)
    if tl.load(factors + FACTOR.descends) != 0:
        x, remembered = _descend(x, g, moves, row, factors, place, WHOLE)
        sums += _sum_into(SUM.changes, bounded(g * g)) + _sum_into(SUM.loads, bounded(remembered))
    else:
        momentum, last, kept = tl.load(row + ROW.momentum), tl.load(row + ROW.last_gradient), fresh
        if momentum != 0:
            kept += tl.load(factors + FACTOR.keep) * _load(momentum, place, tl.float32, WHOLE)
        kept, kick = tl.where(moves, kept, 0.0), tl.load(factors + FACTOR.kick)
        u = tl.full(place[1].shape, 1, tl.float32)
        if tl.load(row + ROW.squares) != 0:
            squares, limit = _adapted_squares(g, row, factors, place, WHOLE), tl.load(factors + FACTOR.limit)
            u = tl.load(factors + FACTOR.scale) * tl.rsqrt(squares + tl.load(factors + FACTOR.floor))
            u = tl.where(moves, u, 0.0)
            kicked = tl.minimum(tl.maximum(kept - kick * u * g, -limit), limit)
            if last != 0:
                change = u * (g - _load(last, place, tl.float32, WHOLE))
                _store(last, place, g, WHOLE)
                sums += _sum_into(SUM.changes, change * change) / 2
                sums += _sum_into(SUM.loads, u * u * squares)
                sums += _sum_into(SUM.work, (kicked - kept) * (kicked + kept))
        else:
            kicked = kept - kick * g
        moved = tl.load(factors + FACTOR.decay) * kicked + tl.where(moves, z, 0.0)
        x += tl.load(factors + FACTOR.half_step) * u * (kicked + moved)
        if momentum != 0:
            _store(momentum, place, moved, WHOLE)
            sums += _sum_into(SUM.kicked, kicked * kicked) + _sum_into(SUM.moved, moved * moved)
    _write_weights(row, place, x, KIND, WHOLE)
    return sums
