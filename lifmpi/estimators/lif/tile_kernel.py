"""The hot loop, which forms and multiplies the matrices of `tiles.py` for one pair of tiles at a time.

With Γ the variograms between the two tiles' sites, and A and B their filter rows, it forms A Γ for a strip of Γ's
columns at a time, transposes that, and applies B. A *table* has one vector for each site, and a *band* of sixteen
rows or columns takes two tables for each matrix. So every coefficient that is read serves several vectors.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, Shorts2, inlined, kernel
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, int_at, load, spread, store, transposed
from lifmpi.linalg.scratch import on_stack
from lifmpi.model.kernels.blocks import Terms, fill, place, tag_row, weigh

BAND = 2 * LANES
_ROOT_HALF = 0.5**0.5


@inlined
def _place(
    terms: tuple, points: np.ndarray, sites: np.ndarray, origin: int, offsets: np.ndarray, places: np.ndarray
) -> None:
    dim, columns = terms[0].shape[2], points.shape[1]
    for axis in range(dim):
        centre = float_at(points, origin * columns + axis)
        for at in range(sites.size):
            offsets[np.uint64(axis), np.uint64(at)] = float_at(points, int_at(sites, at) * columns + axis) - centre
    for tag in range(columns - dim):
        for at in range(sites.size):
            value = float_at(points, int_at(sites, at) * columns + dim + tag)
            places[np.uint64(tag_row(terms) + tag), np.uint64(at)] = value
    place(terms, offsets, sites.size, places)


@inlined
def _add_pair(source: np.ndarray, at: int, coefficient: float, sums: tuple) -> tuple[Lanes, Lanes]:
    return fma(load(source, at), coefficient, sums[0]), fma(load(source, at + source.shape[1]), coefficient, sums[1])


@inlined
def _store_pair(target: np.ndarray, at: int, sums: tuple) -> None:
    store(target, at, sums[0])
    store(target, at + target.shape[1], sums[1])


@inlined
def _filter_pairs(tile: tuple, rows: tuple, last: int, source: tuple, target: tuple, further: int) -> None:
    """Apply one filter row to a pair of tables, and another, or the same, to the pair that lies so many `further`."""
    (index, coefficients, members), (tables, start), (out, to), width = tile, source, target, tile[0].shape[1]
    upper, lower = int_at(members, rows[0]) * width, int_at(members, rows[1]) * width
    one = two = spread(0.0), spread(0.0)
    for entry in range(width):
        first = start + min(int_at(index, rows[0] * width + entry), last) * LANES
        second = start + min(int_at(index, rows[1] * width + entry), last) * LANES
        one = _add_pair(tables, first, float_at(coefficients, upper + entry), one)
        two = _add_pair(tables, second + further * tables.shape[1], float_at(coefficients, lower + entry), two)
    _store_pair(out, to + rows[0] * LANES, one)
    _store_pair(out, to + further * out.shape[1] + rows[1] * LANES, two)


@inlined
def _filter(
    tile: tuple, rows: tuple, last: int, source: np.ndarray, source_at: int, target: np.ndarray, target_at: int
) -> None:
    """Apply a run of a tile's rows to each table of `source`. Sites past the `last` count as that one.

    Four sums at a time hide their latency. More would not fit in the registers of AVX2.
    """
    for table in range(0, len(source), 4):
        tables, out = (source, source_at + table * source.shape[1]), (target, target_at + table * target.shape[1])
        if table + 2 < len(source):
            for row in range(rows[0], rows[1]):
                _filter_pairs(tile, (row, row), last, tables, out, 2)
        else:
            for row in range(rows[0], rows[1], 2):
                _filter_pairs(tile, (row, min(row + 1, rows[1] - 1)), last, tables, out, 0)


@inlined
def _clear(tables: np.ndarray, at: int, first: int, last: int) -> None:
    """Zero a run of vectors in each table."""
    for table in range(len(tables)):
        for vector in range(first, last):
            store(tables, table * tables.shape[1] + at + vector * LANES, spread(0.0))


@inlined
def _fill_strip(
    terms: tuple, weighing: np.ndarray, places: tuple, start: int, sites: int, same: bool, work: tuple
) -> None:
    """Evaluate a band of Γ's columns. Within one tile Γ = L + Lᵀ, and L is enough."""
    (own_places, other_places), (layers, strip) = places, work
    for part in range(2):
        first, length = start + part * LANES, strip.shape[1] // 2
        run, to = (first if same else 0, sites), part * length
        fill(terms, other_places, first, own_places, run, False, layers, to, layers.shape[1])
        weigh(terms, weighing, other_places, first, own_places, run, layers, strip, to)
        for field in range(len(strip) if same else 0):
            at = field * strip.shape[1] + to
            for site in range(max(first - BAND, 0), min(first, sites)):
                store(strip, at + site * LANES, spread(0.0))
            for site in range(first, min(first + LANES, sites)):
                store(strip, at + site * LANES, load(strip, at + site * LANES) * 0.5)


@inlined
def _first_product(
    tile: tuple, reaches: np.ndarray, start: int, strip: np.ndarray, staged: np.ndarray, half: np.ndarray, room: int
) -> None:
    """Set a band of the columns of `half` to A times the strip, in the bands of rows that reach so far."""
    rows = len(tile[0])
    for top in range(0, rows, BAND):
        first, last = top, min(top + BAND, rows)
        if int_at(reaches, last - 1) <= start:
            continue
        while int_at(reaches, first) <= start:
            first += 1
        _filter(tile, (first, last), room, strip, 0, staged, -top * LANES)
        _clear(staged, 0, 0, first - top)
        _clear(staged, 0, last - top, BAND)
        for table in range(len(strip)):
            for part in range(2):
                columns = transposed(staged, table * staged.shape[1] + part * LANES * LANES)
                to = ((table & ~1) + part) * half.shape[1] + (top // BAND * room + start + (table & 1) * LANES) * LANES
                for column in range(LANES):
                    store(half, to + column * LANES, columns[column])


@inlined
def _locate_noise(sites: np.ndarray, position: np.ndarray, diagonals: np.ndarray, work: tuple) -> None:
    """Store each site's entries of the diagonals, and its place in the other tile. Where it has none, they are 0."""
    (slots, variances), count = work, diagonals.shape[1]
    for at in range(sites.size if count else 0):
        site, slot = int_at(sites, at), int_at(position, int_at(sites, at))
        slots[np.uint64(at)] = max(slot, 0) * LANES
        for diagonal in range(count):
            variances[diagonal, np.uint64(at)] = float_at(diagonals, site * count + diagonal) if slot >= 0 else 0.0


@inlined
def _scatter_noise(tile: tuple, top: int, work: tuple, tables: np.ndarray) -> None:
    """Subtract a band of the rows of A D from the tables, for each diagonal D."""
    (index, coefficients, members), (slots, variances), width = tile, work, tile[0].shape[1]
    for diagonal in range(len(variances)):
        for row in range(top, min(top + BAND, len(index))):
            table, own = np.uint64(2 * diagonal + (row >> 3 & 1)), int_at(members, row) * width
            for entry in range(width):
                site = int_at(index, row * width + entry)
                share = float_at(coefficients, own + entry) * float_at(variances, diagonal * variances.shape[1] + site)
                tables[table, np.uint64(int_at(slots, site) + (row & 7))] -= share


@inlined
def _describe_rows(tile: tuple, filtered: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
    """Store each row's sum, its filtered data and its labels, in rows of `out`. Zeros fill the last band."""
    (index, coefficients, members), width, replicates = tile, tile[0].shape[1], filtered.shape[1]
    for row in range(len(index)):
        member, total = int_at(members, row), 0.0
        for entry in range(width):
            total += float_at(coefficients, member * width + entry)
        out[0, row] = total
        for replicate in range(replicates):
            out[1 + replicate, row] = float_at(filtered, member * replicates + replicate)
        for level in range(labels.shape[1] if len(labels) else 0):
            out[1 + replicates + level, row] = labels[row, level]
    for row in range(len(index), -(-len(index) // BAND) * BAND):
        for part in range(len(out)):
            out[part, row] = 0.0


@inlined
def _block_at(whole: np.ndarray, matrix: int, row: int, size: int) -> int:
    """Return where the vectors begin that hold eight rows of a matrix, one for each of `size` columns."""
    return (2 * matrix + (row >> 3 & 1)) * whole.shape[1] + row // BAND * size * LANES


@inlined
def _add_mirror_image(whole: np.ndarray, fields: int, top: int, columns: int, size: int) -> None:
    for field in range(fields):
        for start in range(top, columns, LANES):
            mirrored = transposed(whole, _block_at(whole, field, start, size) + top * LANES)
            at = _block_at(whole, field, top, size) + start * LANES
            for column in range(LANES):
                store(whole, at + column * LANES, load(whole, at + column * LANES) + mirrored[column])


@inlined
def _form_entries(
    whole: np.ndarray, constants: np.ndarray, described: tuple, top: int, run: tuple, same: bool, entries: np.ndarray
) -> None:
    """Store eight rows of each matrix, and then of y yᵀ, scaled so that their products count each pair rightly.

    An entry stands for its mirror image too, except in a block on the diagonal. One whose two rows share a label
    does not count. The last row of `entries` takes these scales.
    """
    (left, right, replicates, levels), stride = described, entries.shape[1]
    size, data, scales = left.shape[1], len(constants) * stride, (len(constants) + 1) * stride
    for column in range(run[0], run[1]):
        scale, value = spread(_ROOT_HALF if same and column < top + LANES else 1.0), spread(0.0)
        for part in range(1 + replicates, 1 + replicates + levels):
            gap = load(left, part * size + top) - float_at(right, part * size + column)
            scale = if_greater(gap * gap, 0.0, scale, 0.0)
        for part in range(1, 1 + replicates):
            value = fma(load(left, part * size + top), float_at(right, part * size + column), value)
        store(entries, scales + column * LANES, scale)
        store(entries, data + column * LANES, value * scale * (1.0 / replicates))
    for matrix in range(len(constants)):
        at, sums = _block_at(whole, matrix, top, size), load(left, top) * float_at(constants, matrix)
        for column in range(run[0], run[1]):
            value = sums * float_at(right, column) - load(whole, at + column * LANES)
            store(entries, matrix * stride + column * LANES, value * load(entries, scales + column * LANES))


@inlined
def _add_products(entries: np.ndarray, run: tuple, weight: float, gram: np.ndarray) -> None:
    """The run of columns has an even length."""
    stride = entries.shape[1]
    for one in range(len(gram)):
        for other in range(min(one + 1, len(gram) - 1)):
            even, odd = spread(0.0), spread(0.0)
            for at in range(run[0] * LANES, run[1] * LANES, 2 * LANES):
                even = fma(load(entries, one * stride + at), load(entries, other * stride + at), even)
                odd = fma(load(entries, one * stride + at + LANES), load(entries, other * stride + at + LANES), odd)
            at = one * gram.shape[1] + other * LANES
            store(gram, at, fma(even + odd, weight, load(gram, at)))


@inlined
def _add_forms(
    entries: np.ndarray, first: int, left: np.ndarray, right: np.ndarray, weight: float, out: np.ndarray
) -> None:
    count, stride = left.shape[1], entries.shape[1]
    for column in range(first, len(right)):
        for matrix in range(len(out)):
            for probe in range(0, count, LANES):
                partial = spread(0.0)
                for lane in range(len(left)):
                    entry = float_at(entries, matrix * stride + column * LANES + lane)
                    entry *= float_at(entries, (len(entries) - 1) * stride + column * LANES + lane)
                    partial = fma(load(left, lane * count + probe), entry, partial)
                at = matrix * count + probe
                store(out, at, fma(partial * weight, load(right, column * count + probe), load(out, at)))


@inlined
def _find_reaches(index: np.ndarray, same: bool, sites: int, reaches: np.ndarray) -> None:
    """Find how many of Γ's columns the rows need, up to each. Within one tile those end with their own sites."""
    furthest = 0
    for row in range(len(index)):
        for entry in range(row * index.shape[1], (row + 1) * index.shape[1]):
            furthest = max(furthest, int_at(index, entry))
        reaches[row] = (furthest // LANES + 1) * LANES if same else sites


@kernel
def accumulate(
    index: Shorts2,
    members: Ints,
    labels: Floats2,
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
    strip_tables: Floats2,
    staged: Floats2,
    half: Floats2,
    noise: Floats2,
    whole: Floats2,
    entries: Floats2,
    left: Floats2,
    right: Floats2,
    gram: Floats2,
    quadratic_forms: Floats2,
) -> None:
    """In variograms, A C Bᵀ = s tᵀ - A Γ Bᵀ with s and t the rows' sums, so `whole` holds each matrix negated."""
    room, size, fields, unlabelled, pair = places.shape[1], left.shape[1], len(strip), len(index) - len(labels), 0
    reaches, slots, variances = (
        on_stack((size,), np.int32),
        on_stack((room,), np.int32),
        on_stack((len(noise) // 2, room), np.float64),
    )
    for number in range(bin_weights.size):
        for other in range(bin_starts[number], bin_starts[number + 1]):
            begin, end = row_starts[other], row_starts[other + 1]
            other_tile, columns = (index[begin:end], coefficients, members[begin:end]), end - begin
            other_sites, padded = sites[site_starts[other] : site_starts[other + 1]], -(-columns // LANES) * LANES
            levels = labels.shape[1] if begin >= unlabelled else 0
            _place(terms, points, other_sites, other_sites[0], offsets, other_places)
            _describe_rows(other_tile, filtered, labels[begin - unlabelled :] if levels else labels[:0], right)
            for at in range(other_sites.size):
                position[other_sites[at]] = at
            for own in range(other, bin_starts[number] - 1, -1):
                same, first, last = own == other, row_starts[own], row_starts[own + 1]
                pair += 1
                if pair % stripes != stripe:
                    continue
                tile, rows = (index[first:last], coefficients, members[first:last]), last - first
                own_sites = sites[site_starts[own] : site_starts[own + 1]]
                if not same:
                    _place(terms, points, own_sites, other_sites[0], offsets, places)
                    _describe_rows(tile, filtered, labels[first - unlabelled :] if levels else labels[:0], left)
                frames = other_places if same else places, other_places
                described = right if same else left, right, filtered.shape[1], levels

                _find_reaches(tile[0], same, other_sites.size, reaches)
                for start in range(0, other_sites.size, BAND):
                    _fill_strip(terms, weighing, frames, start, own_sites.size, same, (layers, strip))
                    _first_product(tile, reaches, start, strip_tables, staged, half, room)

                _locate_noise(own_sites, position, diagonals, (slots, variances))
                for top in range(0, rows, BAND):
                    band, reach = top // BAND, int_at(reaches, min(top + BAND, rows) - 1)
                    _clear(half, band * room * LANES, reach, reach + 1)
                    _filter(other_tile, (0, columns), reach, half, band * room * LANES, whole, band * size * LANES)
                    _clear(noise, 0, 0, reach + 1)
                    _scatter_noise(tile, top, (slots, variances), noise)
                    wanted = top if same else 0, columns
                    _filter(other_tile, wanted, reach, noise, 0, whole[2 * fields :], band * size * LANES)
                    _clear(whole, band * size * LANES, columns, padded)

                weight = 2 * bin_weights[number]
                for top in range(0, rows, LANES):
                    run = top if same else 0, padded
                    _add_mirror_image(whole, fields if same else 0, top, columns, size)
                    _form_entries(whole, constants, described, top, run, same, entries)
                    _add_products(entries, run, weight, gram)
                    if probes.size:
                        near = probes[first + top : min(first + top + LANES, last)]
                        _add_forms(entries, run[0], near, probes[begin:end], weight, quadratic_forms)
            for at in range(other_sites.size):
                position[other_sites[at]] = -1
