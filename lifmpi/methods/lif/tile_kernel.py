"""The hot loop, which forms and multiplies the matrices of `tiles.py` for one pair of tiles at a time."""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, Ints2, inlined, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, gather, int_at, load, scatter, spread, store
from lifmpi.model.blocks import Terms, fill, place, tag_row, weigh

TILE = 64
BLOCK = TILE * LANES  # eight rows of one tile against all rows of the other
_ROOT_HALF = 0.5**0.5


@inlined
def _place(
    terms: tuple, points: np.ndarray, sites: np.ndarray, origin: int, offsets: np.ndarray, places: np.ndarray
) -> None:
    dim, columns = terms[0].shape[2], points.shape[1]
    for at in range(sites.size):
        site = int_at(sites, at) * columns
        for tag in range(columns - dim):
            places[np.uint64(tag_row(terms) + tag), np.uint64(at)] = float_at(points, site + dim + tag)
        for axis in range(dim):
            offset = float_at(points, site + axis) - float_at(points, origin * columns + axis)
            offsets[np.uint64(axis), np.uint64(at)] = offset
    place(terms, offsets, sites.size, places)


@inlined
def _filter(
    index: np.ndarray,
    coefficients: np.ndarray,
    first_row: int,
    last_row: int,
    source: np.ndarray,
    source_at: int,
    count: int,
    target: np.ndarray,
    target_at: int,
    block_stride: int,
) -> None:
    """Apply rows to `count` tables of one vector per site. With a `block_stride` the results are transposed."""
    width = index.shape[1]
    for matrix in range(0, count, 2):
        one, paired = source_at + matrix * source.shape[1], matrix + 1 < count
        two = one + source.shape[1]
        for row in range(first_row, last_row):
            first, second = spread(0.0), spread(0.0)
            if paired:
                for entry in range(row * width, (row + 1) * width):
                    at, coefficient = int_at(index, entry) * LANES, float_at(coefficients, entry)
                    first = fma(load(source, one + at), coefficient, first)
                    second = fma(load(source, two + at), coefficient, second)
            else:
                for entry in range(row * width, (row + 1) * width):
                    first = fma(load(source, one + int_at(index, entry) * LANES), float_at(coefficients, entry), first)
            at = target_at + matrix * target.shape[1]
            if block_stride:
                at += (row >> 3) * block_stride + (row & 7)
                scatter(target, at, LANES, first)
                if paired:
                    scatter(target, at + target.shape[1], LANES, second)
            else:
                store(target, at + row * LANES, first)
                if paired:
                    store(target, at + target.shape[1] + row * LANES, second)


@inlined
def _clear(array: np.ndarray, first_matrix: int, last_matrix: int, start: int, length: int) -> None:
    for matrix in range(first_matrix, last_matrix):
        for at in range(start, start + length, LANES):
            store(array, matrix * array.shape[1] + at, spread(0.0))


@inlined
def _filter_variograms(
    index: np.ndarray,
    coefficients: np.ndarray,
    sites: int,
    other_sites: int,
    same: bool,
    terms: tuple,
    weighing: np.ndarray,
    places: np.ndarray,
    other_places: np.ndarray,
    layers: np.ndarray,
    strip: np.ndarray,
    half: np.ndarray,
) -> None:
    """Set `half` to A Γ, eight columns at a time. Within one tile Γ = L + Lᵀ, and A L is enough."""
    room, fields, rows = places.shape[1], len(strip), len(index)
    first_row, farthest = 0, -1
    for start in range(0, other_sites, LANES):
        run = start if same else 0, sites
        fill(terms, other_places, start, places, run, False, layers, 0, layers.shape[1])
        weigh(terms, weighing, other_places, start, places, run, layers, strip)
        if same:
            for field in range(fields):
                for site in range(start, min(start + LANES, sites)):
                    at = field * strip.shape[1] + site * LANES
                    store(strip, at, load(strip, at) * 0.5)
            # Sites are numbered as they first appear, so the early rows touch none from here on.
            while farthest < start:
                for entry in range(first_row * index.shape[1], (first_row + 1) * index.shape[1]):
                    farthest = max(farthest, int_at(index, entry))
                first_row += 1
        skipped = max(first_row - 1, 0)
        for block in range(0, rows, LANES):
            if block < skipped or block + LANES > rows:
                _clear(half, 0, fields, block * room + start * LANES, LANES * LANES)
        _filter(index, coefficients, skipped, rows, strip, 0, fields, half, start * LANES, room * LANES)
        if same:
            _clear(strip, 0, fields, start * LANES, LANES * LANES)


@inlined
def _add_products(entries: np.ndarray, start: int, stop: int, weight: float, gram: np.ndarray) -> None:
    for one in range(len(entries)):
        for other in range(min(one + 1, len(entries) - 1)):
            products = spread(0.0)
            for at in range(start * LANES, stop * LANES, LANES):
                first, second = load(entries, one * entries.shape[1] + at), load(entries, other * entries.shape[1] + at)
                products = fma(first, second, products)
            at = one * gram.shape[1] + other * LANES
            store(gram, at, fma(products, weight, load(gram, at)))


@inlined
def _add_forms(
    entries: np.ndarray, column: int, left: np.ndarray, right: np.ndarray, weight: float, out: np.ndarray
) -> None:
    count = left.shape[1]
    for matrix in range(len(out)):
        for probe in range(0, count, LANES):
            partial = spread(0.0)
            for lane in range(len(left)):
                entry = float_at(entries, matrix * entries.shape[1] + column * LANES + lane)
                partial = fma(load(left, lane * count + probe), entry, partial)
            at = matrix * count + probe
            store(out, at, fma(partial * weight, load(right, column * count + probe), load(out, at)))


@kernel
def accumulate(
    index: Ints2,
    sites: Ints,
    site_starts: Ints,
    row_starts: Ints,
    bin_starts: Ints,
    bin_weights: Floats,
    stripe: int,
    stripes: int,
    coefficients: Floats2,
    filtered: Floats2,
    probes: Floats2,
    points: Floats2,
    diagonals: Floats2,
    terms: Terms,
    constants: Floats,
    weighing: Floats2,
    position: Ints,
    offsets: Floats2,
    places: Floats2,
    other_places: Floats2,
    layers: Floats2,
    strip: Floats2,
    half: Floats2,
    whole: Floats2,
    entries: Floats2,
    left: Floats2,
    gram: Floats2,
    quadratic_forms: Floats2,
) -> None:
    """In variograms, A C Aᵀ = s sᵀ - A Γ Aᵀ with s the rows' sums, so `half` and `whole` hold each matrix negated."""
    room, fields, matrices, replicates = places.shape[1], len(strip), len(half), filtered.shape[1]
    width, extras, pair = index.shape[1], matrices - fields, 0
    for number in range(bin_weights.size):
        for other in range(bin_starts[number], bin_starts[number + 1]):
            other_sites = sites[site_starts[other] : site_starts[other + 1]]
            begin, end = row_starts[other], row_starts[other + 1]
            other_index, other_coefficients, columns = index[begin:end], coefficients[begin:end], end - begin
            _place(terms, points, other_sites, other_sites[0], offsets, other_places)
            for at in range(other_sites.size):
                position[other_sites[at]] = at
            sums = np.empty(TILE)
            # The tile meets itself first, which leaves its rows' sums for the pairs that follow.
            for tile in range(other, bin_starts[number] - 1, -1):
                same, top, rows = tile == other, row_starts[tile], row_starts[tile + 1] - row_starts[tile]
                pair += 1
                if pair % stripes != stripe and not same:
                    continue
                own_sites = sites[site_starts[tile] : site_starts[tile + 1]]
                own_index, own_coefficients = index[top : top + rows], coefficients[top : top + rows]
                for row in range(-(-rows // LANES) * LANES):
                    left[0, row] = 0.0
                    for entry in range(width if row < rows else 0):
                        left[0, row] += float_at(own_coefficients, row * width + entry)
                    for replicate in range(replicates):
                        left[1 + replicate, row] = filtered[top + row, replicate] / replicates if row < rows else 0.0
                    if same:
                        sums[row] = left[0, row]
                if pair % stripes != stripe:
                    continue

                _place(terms, points, own_sites, other_sites[0], offsets, places)
                _filter_variograms(
                    own_index, own_coefficients, own_sites.size, other_sites.size, same, terms, weighing, places,
                    other_places, layers, strip, half,
                )  # fmt: skip
                for block in range(0, rows, LANES):
                    _clear(half, fields, matrices, block * room, other_sites.size * LANES)
                    for diagonal in range(extras):
                        matrix_row, halving = np.uint64(fields + diagonal), 0.5 if same else 1.0
                        for row in range(block, min(block + LANES, rows)):
                            for entry in range(row * width, (row + 1) * width):
                                site = int_at(own_sites, int_at(own_index, entry))
                                if int_at(position, site) >= 0:
                                    slot = np.uint64(block * room + int_at(position, site) * LANES + row - block)
                                    share = float_at(own_coefficients, entry) * halving
                                    half[matrix_row, slot] -= share * float_at(diagonals, site * extras + diagonal)
                    _filter(
                        other_index,
                        other_coefficients,
                        0,
                        columns,
                        half,
                        block * room,
                        matrices,
                        whole,
                        block * TILE,
                        0,
                    )
                    _clear(whole, 0, matrices, block * TILE + columns * LANES, (-columns % LANES) * LANES)

                # Every entry stands for its mirror image too, except in the blocks on the diagonal.
                weight = 2 * bin_weights[number]
                for block in range(0, rows, LANES):
                    start = block if same else 0
                    for column in range(start, columns):
                        scale = _ROOT_HALF if same and column < block + LANES else 1.0
                        for matrix in range(matrices):
                            at = matrix * whole.shape[1]
                            value = load(whole, at + block * TILE + column * LANES)
                            if same:
                                value += gather(whole, at + (column >> 3) * BLOCK + block * LANES + (column & 7), LANES)
                            base = load(left, block) * (float_at(sums, column) * float_at(constants, matrix))
                            store(entries, matrix * entries.shape[1] + column * LANES, (base - value) * scale)
                        value = spread(0.0)
                        for replicate in range(replicates):
                            datum = float_at(filtered, (begin + column) * replicates + replicate)
                            value = fma(load(left, (1 + replicate) * TILE + block), datum, value)
                        store(entries, matrices * entries.shape[1] + column * LANES, value * scale)
                        if probes.size:
                            near = probes[top + block : top + min(block + LANES, rows)]
                            _add_forms(entries, column, near, probes[begin:end], weight * scale, quadratic_forms)
                    _add_products(entries, start, columns, weight, gram)
            for at in range(other_sites.size):
                position[other_sites[at]] = -1
