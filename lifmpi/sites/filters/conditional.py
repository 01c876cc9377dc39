"""A site less its best linear prediction from its neighbours, over that prediction's standard deviation.

These rows are the default filter, the Vecchia likelihood, kriging, sequential simulation and the preconditioners.
Eight sites are solved at once, one in each lane. In the likelihood, a lane may hold a *block* of sites instead, which
share their neighbours and one factorisation. Each is then also predicted from those before it in the block.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints2, inlined, kernel
from lifmpi.linalg.lanes import (
    LANES,
    Lanes,
    fma,
    if_greater,
    load,
    spread,
    sqrt,
    store,
    total,
)
from lifmpi.linalg.scratch import aligned
from lifmpi.linalg.triangles import back_solve, dot, forward_solve, row_start, symmetric_product
from lifmpi.model.covariance import NOISE, WHOLE_FIELD, Covariance
from lifmpi.model.kernels.blocks import AXES, LABELS, Terms, fill, place, tag_row
from lifmpi.model.kernels.lookup import row_of
from lifmpi.model.nonstationary import NonstationaryCovariance
from lifmpi.model.rescaled import RescaledCovariance
from lifmpi.sites.filters.nonstationary import nonstationary_rows
from lifmpi.sites.filters.systems import (
    blend,
    column_at,
    factorise,
    gather_sites,
    gather_table,
    last_row,
    scale_noise,
    write_rows,
)

_OWN_VECTORS = 5


def conditional_rows(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    neighbours: int | None = None,
) -> np.ndarray:
    """Return coefficients (m, k + 1) on the sites `index[:, :k + 1]`, of which the first is the row's own.

    `noise` is each site's whole noise variance.
    """
    return rows_and_derivatives(covariance.without_derivatives(), points, noise, index, neighbours)[0][0]


def standardised_errors(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same rows applied to the columns of a `table`, and their first coefficients."""
    found = rows_and_derivatives(covariance.without_derivatives(), points, noise, index, table=table)[0][0]
    return found[1:].T, found[0]


def rows_and_derivatives(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    neighbours: int | None = None,
    weights: np.ndarray | float = 1.0,
    shares: np.ndarray | None = None,
    table: np.ndarray | None = None,
    block: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows followed by their derivatives in `covariance.by`, and the Fisher information, with `weights`.

    `shares` are as in `Covariance.noise`. Given a `table` with a row for each site, the rows are applied to it and
    not kept: the result is then (1 + slopes, 1 + columns, m), with each row's own coefficient in the first column.
    The index may then begin with a `block` of own sites, padded with -1. The result has them column after column.
    """
    width = index.shape[1] if neighbours is None else min(neighbours + block, index.shape[1])
    if isinstance(covariance, NonstationaryCovariance):
        return nonstationary_rows(covariance, points, noise, index, width, table)[None], np.zeros((0, 0))
    slopes, padded = len(covariance.by), -(-len(index) // LANES) * LANES
    shape = (padded, width) if table is None else (1 + table.shape[1], block * padded)
    rows, fisher = np.empty((1 + slopes, *shape)), np.zeros((slopes, slopes))
    table = np.empty((0, 0)) if table is None else table
    factors = np.ones((3, padded))
    if isinstance(covariance, RescaledCovariance):
        factors[:2, : len(index)] = covariance.factors(points[index[:, 0]]).T
    factors[0] *= covariance.unit
    factors[2, : len(index)], factors[2, len(index) :] = weights, 0.0
    triangles = len(covariance.layers) + bool(covariance.mixture.size)
    by_variable = len(covariance.model.variables) * triangles
    condition(
        points,
        noise,
        np.empty(0) if shares is None else shares,
        index,
        block,
        table,
        factors,
        covariance.terms,
        covariance.mixture,
        covariance.slopes,
        aligned(triangles, width * (width + 1) // 2 * LANES, zeroed=False),
        aligned(_OWN_VECTORS + slopes + AXES + covariance.place_rows, width * LANES),
        aligned(by_variable, width * LANES, zeroed=False),
        aligned(table.shape[1], width * LANES, zeroed=False),
        rows,
        fisher,
    )
    if block > 1:
        members, blocks = np.nonzero(index[:, :block].T >= 0)
        return rows.take(members * padded + blocks, axis=2), fisher
    return rows[:, :, : len(index)] if table.size else rows[:, : len(index)], fisher


@inlined
def _gather_tags(
    points: np.ndarray,
    index: np.ndarray,
    units: np.ndarray,
    first: int,
    block: int,
    dim: int,
    present: np.ndarray,
    noise: np.ndarray,
    tags: np.ndarray,
) -> None:
    width = present.size // LANES
    for lane in range(LANES):
        sites = index[min(first + lane, len(index) - 1)]
        for p in range(width):
            neighbour, at = sites[column_at(p, width, block)], np.uint64(p * LANES + lane)
            site = np.uint64(neighbour if neighbour >= 0 else sites[0])
            tags[0, at], tags[1, at] = points[site, dim], points[site, dim + 1]
            unit = units[np.uint64(points[site, dim])]
            present[at], noise[at] = present[at] * unit, noise[at] * unit * unit


@inlined
def _write_solved(
    own: Lanes, change: np.ndarray, known: int, factors: tuple, solved: np.ndarray, rows: np.ndarray, at: int
) -> None:
    """Store the same for a block, from the columns after a forward solve, which all its sites share.

    The row is `own` times the last row of the factor's inverse, less `change` times the `known` rows before it.
    """
    last, scale, unit = factors
    store(rows, at, own * scale * unit)
    for column in range(len(solved)):
        start = column * solved.shape[1]
        result = own * load(solved, start + last * LANES) - dot(change, 0, solved, start, known)
        store(rows, (1 + column) * rows.shape[1] + at, result * unit)


@inlined
def _blend_variables(
    triangles: np.ndarray, mixture: np.ndarray, mixing: np.ndarray, labels: np.ndarray, width: int, variables: int
) -> None:
    """Make the first triangle 1 less the covariances, each between two variables of unit sill.

    A pass along a row serves two variables, since choosing between their weights costs less than looking them up.
    """
    size, second, third = triangles.shape[1], 0, 0
    for layer in range(len(mixture) - 1, 0, -1):
        if mixture[layer]:
            second, third = (1 + layer) * size, second
    for i in range(1, width):
        own = load(labels, i * LANES) * float(LABELS)
        for label in range(0, variables, 2):
            low, high = row_of(mixing, own + float(label)), row_of(mixing, own + float(label + 1))
            low_rest, high_rest = 1.0 - low[1] - low[2] - low[3], 1.0 - high[1] - high[2] - high[3]
            for j in range(0, i * LANES, LANES):
                at, step = row_start(i) + j, load(labels, j) - float(label)
                weight, rest = if_greater(step, 0.0, high[1], low[1]), if_greater(step, 0.0, high_rest, low_rest)
                value = fma(load(triangles, size + at), weight, rest)
                if second:
                    value = fma(load(triangles, second + at), if_greater(step, 0.0, high[2], low[2]), value)
                if third:
                    value = fma(load(triangles, third + at), if_greater(step, 0.0, high[3], low[3]), value)
                value = fma(load(triangles, len(mixture) * size + at), if_greater(step, 0.0, high[0], low[0]), value)
                store(triangles, at, if_greater(step, -1.0, value, load(triangles, at)) if label else value)


@inlined
def _split_by_variable(
    triangles: np.ndarray, mixture: np.ndarray, tags: np.ndarray, row: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """Store a mask for each variable, and then each layer's matrix times the part of the row in each variable."""
    span, variables = row.size, len(out) // len(triangles)
    for label in range(variables):
        level = spread(0.0)
        for p in range(0, span, LANES):
            gap = load(tags, p) - float(label)
            mask = if_greater(gap * gap, 0.0, 0.0, 1.0)
            store(out, label * span + p, mask)
            store(spare, p, mask * load(row, p))
            level += load(spare, p)
        for layer in range(len(mixture)):
            product, is_noise = out[(1 + layer) * variables + label], layer == len(mixture) - 1
            symmetric_product(triangles[1 + layer], spare, -1.0, product, span // LANES)
            for p in range(0, span if mixture[layer] or is_noise else 0, LANES):
                root = load(tags, span + p)
                store(product, p, load(product, p) + (root * root * load(spare, p) if is_noise else level))


@inlined
def _add_terms(slopes: np.ndarray, parameter: int, by_variable: np.ndarray, variables: int, out: np.ndarray) -> None:
    """Set `out` to a derivative of the covariance times the row."""
    span = out.size
    for p in range(0, span, LANES):
        store(out, p, spread(0.0))
    for term in range(len(slopes)):
        if slopes[term, 0] == parameter:
            mask, product = int(slopes[term, 2]) * span, int((1 + slopes[term, 1]) * variables + slopes[term, 3]) * span
            for p in range(0, span, LANES):
                weight = load(by_variable, mask + p) * slopes[term, 4]
                store(out, p, fma(weight, load(by_variable, product + p), load(out, p)))


@kernel
def condition(
    points: Floats2,
    site_noise: Floats,
    shares: Floats,
    index: Ints2,
    block: int,
    table: Floats2,
    factors: Floats2,
    terms: Terms,
    mixture: Floats,
    slopes: Floats2,
    triangles: Floats2,
    vectors: Floats2,
    by_variable: Floats2,
    columns: Floats2,
    rows: Floats3,
    fisher: Floats2,
) -> None:
    """Work with the neighbours first and the own sites last, in units of the sill. See `Covariance` for its parts."""
    padded, width, dim = factors.shape[1], vectors.shape[1] // LANES, terms[0].shape[2]
    span, stride, first_layer = width * LANES, triangles.shape[1], min(mixture.size, 1)
    matrix, noise, present, inverse, spare, row = (
        triangles[0],
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
    )
    changes = vectors[_OWN_VECTORS:]
    offsets, places = changes[len(fisher) :], changes[len(fisher) + AXES :]
    units, tags = terms[6], places[tag_row(terms) :]
    for i in range(width if first_layer else 0):  # the diagonals are never filled, and are blended with the rest
        for layer in range(len(triangles)):
            store(triangles, layer * stride + row_start(i) + i * LANES, spread(0.0))
    for first in range(0, padded, LANES):
        if dim == 2 and not units.size:
            gather_sites(points, site_noise, index, factors, first, block, 2, present, noise, offsets)
        else:
            gather_sites(points, site_noise, index, factors, first, block, dim, present, noise, offsets)
        if units.size:
            _gather_tags(points, index, units, first, block, dim, present, noise, tags)
        precision = 1.0 / load(factors, first)
        scale_noise(noise, present, precision)
        place(terms, offsets, span, places)
        for i in range(1, width):
            fill(terms, places, i * LANES, places, (0, i), True, triangles, first_layer * stride + row_start(i), stride)
        if units.size:
            _blend_variables(triangles, mixture, terms[5], tags, width, units.size)
        elif first_layer:
            blend(triangles, mixture)

        factorise(matrix, noise, inverse, spare, width, width, block)
        gather_table(table, index, first, block, columns)
        for column in range(len(columns) if block > 1 else 0):
            for p in range(0, span if units.size else 0, LANES):
                store(columns, column * span + p, load(columns, column * span + p) * load(present, p))
            forward_solve(matrix, inverse, columns[column], width)
        for last in range(width - block, width):
            size, end, at = last + 1, last * LANES, first + (last + block - width) * padded
            scale, unit = load(inverse, end), sqrt(precision)
            own = scale * load(present, end)
            if block == 1 or len(fisher):
                last_row(matrix, inverse, last, row)
            if block == 1:
                write_rows(row, unit, present, columns, rows[0], first)
            else:
                _write_solved(spread(1.0), row, 0, (last, own, unit), columns, rows[0], at)

            # With a the row, v = ∂Σ a and q = aᵀv, the row changes by -Σ⁻¹v - q a / 2, where Σ⁻¹ is the neighbours'.
            if units.size and len(fisher):
                for p in range(end + LANES, span, LANES):
                    store(row, p, spread(0.0))
                _split_by_variable(triangles, mixture, tags, row, spare, by_variable)
            for j in range(len(fisher)):
                change, layer = changes[j], 0 if units.size else int(slopes[j, 0])
                if units.size:
                    _add_terms(slopes, j, by_variable, units.size, change)
                elif layer == WHOLE_FIELD:
                    for p in range(0, size * LANES, LANES):
                        store(change, p, (0.0 - load(noise, p)) * load(row, p))
                    store(change, end, load(change, end) + 1.0 / scale)
                elif layer == NOISE:
                    for p in range(0, size * LANES, LANES):
                        store(change, p, load(row, p) * precision)
                    for lane in range(LANES if shares.size else 0):
                        sites = index[min(first + lane, len(index) - 1)]
                        for p in range(size):
                            change[p * LANES + lane] *= shares[max(sites[column_at(p, width, block)], 0)]
                else:
                    symmetric_product(triangles[first_layer + layer], row, -slopes[j, 2], change, size)
                    if slopes[j, 1]:
                        level = dot(row, 0, present, 0, size) * (slopes[j, 1] * slopes[j, 2])
                        for p in range(0, size * LANES, LANES):
                            store(change, p, load(change, p) + level)
                growth = dot(change, 0, row, 0, size)
                forward_solve(matrix, inverse, change, last)
                store(change, end, growth * np.sqrt(0.5))
                for other in range(j + 1):
                    information = dot(changes, other * span, change, 0, size) * load(factors, 2 * padded + first)
                    fisher[j, other] += total(information)
                    fisher[other, j] = fisher[j, other]
                if block > 1:
                    _write_solved(growth * -0.5, change, last, (last, own, unit), columns, rows[1 + j], at)
                    continue
                for p in range(0, end, LANES):
                    store(spare, p, load(change, p))
                back_solve(matrix, inverse, spare, last)
                store(spare, end, spread(0.0))
                for p in range(0, span, LANES):
                    store(spare, p, fma(growth * 0.5, load(row, p), load(spare, p)))
                write_rows(spare, 0.0 - unit, present, columns, rows[1 + j], first)
