"""The compiled side of a `Covariance`: the only code that turns lags into variograms.

A kernel gathers the offsets of its sites from an origin nearby, has them `place`d, and asks to `fill` a block. It gets
*layers*: each structure's variogram, followed by its derivatives. What a layer means is the `Covariance`'s business.
With several variables the places end in a frame of tags, and a last layer marks the pairs that are at one site.
"""

from typing import Annotated

import numba
import numpy as np

from lifmpi.linalg.kernel import inlined
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, load, spread, store
from lifmpi.model.lookup import ROWS, cubic, cubic_among

AXES = 4  # the most columns that points have
LABELS = 8  # the most variables
PRODUCTS = (0, 1), (0, 2), (1, 2)  # of axes, which follow their squares in a derivative of r²
FORM = AXES + len(PRODUCTS)  # weights in such a derivative
STEPS = 6  # of a structure's plan
_CUBES = numba.float64[:, :, ::1]
# A *frame* is a structure, or last the taper. The arrays are:
# 0. each frame's transform;
# 1. its two splines. If each pair of variables has a curve of its own, theirs stand in a row;
# 2. each structure's forms;
# 3. its plan: how many forms there are, whether the only one is that of r² itself, and whether derivatives are wanted
#    in ν, the time range, the time smoothness and the interaction;
# 4. its `time_tables`, if the model has a ψ;
# 5. with several variables, each pair's covariances in the noise and in each structure;
# 6. and the reciprocal standard deviations in whose units those are.
Terms = Annotated[
    tuple,
    numba.types.Tuple((_CUBES, _CUBES, _CUBES, numba.int32[:, ::1], _CUBES, numba.float64[:, ::1], numba.float64[::1])),
]


@inlined
def tag_row(terms: tuple) -> int:
    """Return the row of the places for the variables' labels. The roots of their shares of the nugget follow it."""
    return len(terms[0]) * AXES


@inlined
def place(terms: tuple, offsets: np.ndarray, count: int, places: np.ndarray) -> None:
    """Write `count` columns of `offsets`, (AXES, room), in every frame into `places`, (frames · AXES, room).

    Rows that the points have no axis for must hold zeros, and `room` must be a multiple of eight.
    """
    transforms, room = terms[0], places.shape[1]
    rows, dim = transforms.shape[1], transforms.shape[2]
    for frame in range(len(transforms)):
        for axis in range(rows):
            for at in range(0, count, LANES):
                value = spread(0.0)
                for other in range(dim):
                    weight = float_at(transforms, (frame * rows + axis) * dim + other)
                    value = fma(load(offsets, other * room + at), weight, value)
                store(places, (frame * AXES + axis) * room + at, value)


@inlined
def _vector(places: np.ndarray, frame: int, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    room = places.shape[1]
    at += frame * AXES * room
    return load(places, at), load(places, at + room), load(places, at + 2 * room), load(places, at + 3 * room)


@inlined
def _lag(own: tuple, others: np.ndarray, frame: int, site: int, in_lanes: bool) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    if in_lanes:
        x, y, z, t = _vector(others, frame, site * LANES)
        return own[0] - x, own[1] - y, own[2] - z, own[3] - t
    room = others.shape[1]
    at = frame * AXES * room + site
    return (
        own[0] - float_at(others, at),
        own[1] - float_at(others, at + room),
        own[2] - float_at(others, at + 2 * room),
        own[3] - float_at(others, at + 3 * room),
    )


@inlined
def _tag(others: np.ndarray, row: int, site: int, in_lanes: bool) -> Lanes:
    at = row * others.shape[1]
    return load(others, at + site * LANES) if in_lanes else spread(float_at(others, at + site))


@inlined
def _pair(label: Lanes, other: Lanes) -> Lanes:
    """Return the place of a pair of variables in a lower triangle."""
    high = if_greater(label, other, label, other)
    return fma(high, (high - 1.0) * 0.5, label + other)


@inlined
def _squared(lag: tuple, dim: int) -> Lanes:
    x = lag[0] * lag[0] + lag[1] * lag[1]
    return fma(lag[2], lag[2], fma(lag[3], lag[3], x)) if dim > 2 else x


@inlined
def _change(lag: tuple, dim: int, forms: np.ndarray, at: int) -> Lanes:
    change = fma(lag[0] * lag[0], float_at(forms, at), lag[1] * lag[1] * float_at(forms, at + 1))
    if dim > 2:
        change = fma(lag[2] * lag[2], float_at(forms, at + 2), change)
        change = fma(lag[3] * lag[3], float_at(forms, at + 3), change)
        change = fma(lag[2], fma(lag[0], float_at(forms, at + 5), lag[1] * float_at(forms, at + 6)), change)
    return fma(lag[0] * lag[1], float_at(forms, at + 4), change)


@inlined
def _fill_structure(
    terms: tuple,
    frame: int,
    dim: int,
    by_pair: bool,
    own: tuple,
    label: Lanes,
    others: np.ndarray,
    sites: tuple[int, int],
    in_lanes: bool,
    out: np.ndarray,
    to: int,
    stride: int,
) -> None:
    tables, forms, plan = terms[1], terms[2], terms[3]
    table, smoothness_table = tables[2 * frame], tables[2 * frame + 1]
    count, is_round, by_smoothness = plan[frame, 0], plan[frame, 1], plan[frame, 2]
    for site in range(sites[0], sites[1]):
        lag, at = _lag(own, others, frame, site, in_lanes), to + site * LANES
        x = _squared(lag, dim)
        pair = _pair(label, _tag(others, tag_row(terms), site, in_lanes)) if by_pair else label
        value, slope = cubic_among(table, x, pair) if by_pair else cubic(table, x)
        store(out, at, value)
        if is_round:
            store(out, at + stride, slope * x * -2.0)
        else:
            for form in range(count):
                change = _change(lag, dim, forms, (frame * forms.shape[1] + form) * FORM)
                store(out, at + (1 + form) * stride, slope * change)
        if by_smoothness:
            change, _ = cubic_among(smoothness_table, x, pair) if by_pair else cubic(smoothness_table, x)
            store(out, at + (1 + count) * stride, change)


@inlined
def _fill_in_time(
    terms: tuple,
    frame: int,
    own: tuple,
    label: Lanes,
    others: np.ndarray,
    sites: tuple[int, int],
    in_lanes: bool,
    out: np.ndarray,
    to: int,
    stride: int,
) -> None:
    """Do the same for γ = 1 - ψ^(-d/2) · c(r² ψ^-interaction)."""
    tables, forms, plan, times = terms[1], terms[2], terms[3][frame], terms[4][4 * frame :]
    table, smoothness_table, by_pair = tables[2 * frame], tables[2 * frame + 1], tables.shape[1] > ROWS
    losses, shrinkages, log_psis, logs = times[0], times[1], times[2], times[3]
    count, by_smoothness, by_range, by_power, by_interaction = plan[0], plan[2], plan[3], plan[4], plan[5]
    for site in range(sites[0], sites[1]):
        lag, at = _lag(own, others, frame, site, in_lanes), to + site * LANES
        x, u = fma(lag[2], lag[2], _squared(lag, 2)), lag[3] * lag[3]
        (lost, loss), (shrunk, shrinkage) = cubic(losses, u), cubic(shrinkages, u)
        pair = _pair(label, _tag(others, tag_row(terms), site, in_lanes)) if by_pair else spread(0.0)
        kept, factor = 1.0 - lost, 1.0 - shrunk
        value, slope = cubic_among(table, x * factor, pair)
        store(out, at, fma(kept, value, lost))
        slope = slope * kept
        for form in range(count):
            at += stride
            store(out, at, slope * factor * _change(lag, AXES, forms, (frame * forms.shape[1] + form) * FORM))
        if by_smoothness:
            at += stride
            store(out, at, kept * cubic_among(smoothness_table, x * factor, pair)[0])
        in_log_u = u * (loss * (1.0 - value) - slope * x * shrinkage)
        if by_range:
            at += stride
            store(out, at, in_log_u * -2.0)
        if by_power:
            at += stride
            store(out, at, in_log_u * cubic(logs, u)[0])
        if by_interaction:
            store(out, at + stride, slope * x * (0.0 - factor) * cubic(log_psis, u)[0])


@inlined
def fill(
    terms: tuple,
    places: np.ndarray,
    first: int,
    others: np.ndarray,
    sites: tuple[int, int],
    in_lanes: bool,
    out: np.ndarray,
    to: int,
    stride: int,
) -> None:
    """Store the layers between the eight `places` from `first` on and each of a run of `sites` of `others`.

    A site of `others` is one column, or `in_lanes` eight: one for each lane. Site s gives a vector at `to` + 8s in
    `out`, and each further layer lies `stride` behind.
    """
    transforms, tables, plan, is_joint = terms[0], terms[1], terms[3], terms[6].size > 0
    dim, layer, tags = transforms.shape[1], to, tag_row(terms) * places.shape[1] + first
    label = load(places, tags) if is_joint else spread(0.0)
    for frame in range(len(plan)):
        own = _vector(places, frame, first)
        # A constant number of axes gives the plane a loop of its own, with registers to spare.
        if len(terms[4]):
            _fill_in_time(terms, frame, own, label, others, sites, in_lanes, out, layer, stride)
        elif tables.shape[1] > ROWS:
            _fill_structure(terms, frame, dim, True, own, label, others, sites, in_lanes, out, layer, stride)
        elif dim > 2:
            _fill_structure(terms, frame, AXES, False, own, label, others, sites, in_lanes, out, layer, stride)
        else:
            _fill_structure(terms, frame, 2, False, own, label, others, sites, in_lanes, out, layer, stride)
        layer += (1 + plan[frame, 0] + plan[frame, 2] + plan[frame, 3] + plan[frame, 4] + plan[frame, 5]) * stride
    if is_joint:
        root = 0.0 - load(places, tags + places.shape[1])
        for site in range(sites[0], sites[1]):
            shares = root * _tag(others, tag_row(terms) + 1, site, in_lanes)
            x = spread(0.0)
            for frame in range(len(plan)):  # one may not change with time
                x += _squared(_lag(_vector(places, frame, first), others, frame, site, in_lanes), dim)
            store(out, layer + site * LANES, if_greater(x, 0.0, 0.0, shares))
    if len(transforms) > len(plan):
        own = _vector(places, len(plan), first)
        for site in range(sites[0], sites[1]):
            lost = cubic(tables[2 * len(plan)], _squared(_lag(own, others, len(plan), site, in_lanes), dim))[0]
            at = to + site * LANES
            for frame in range(len(plan)):
                for part in range(1 + plan[frame, 0] + plan[frame, 2]):
                    store(out, at, fma(load(out, at), 1.0 - lost, spread(0.0) if part else lost))
                    at += stride


@inlined
def weigh(
    terms: tuple,
    weighing: np.ndarray,
    places: np.ndarray,
    first: int,
    others: np.ndarray,
    sites: tuple[int, int],
    layers: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn what `fill` has put into the rows of `layers` into rows of `out`, each a matrix negated.

    A row of `weighing` names a layer and its constant, and has a weight for each pair of variables. The last row of
    `layers` is work space.
    """
    tags, weights = tag_row(terms), (len(layers) - 1) * layers.shape[1]
    for field in range(len(weighing)):
        source, constant = int(weighing[field, 0]) * layers.shape[1], weighing[field, 1]
        for lane in range(LANES):
            for other in range(terms[6].size):
                layers[-1, other * LANES + lane] = weighing[field, 2 + int(places[tags, first + lane]) * LABELS + other]
        for site in range(sites[0], sites[1]):
            weight = load(layers, weights + int(float_at(others, tags * others.shape[1] + site)) * LANES)
            store(out, field * out.shape[1] + site * LANES, (load(layers, source + site * LANES) - constant) * weight)
