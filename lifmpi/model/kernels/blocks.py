"""The compiled side of a `Covariance`: the only code that turns lags into variograms.

A kernel gathers the offsets of its sites from an origin nearby, has them `place`d, and asks to `fill` a block. It gets
*layers*: each structure's variogram, followed by its derivatives. What a layer means is the `Covariance`'s business.
With several variables the places end in a frame of tags, and a last layer marks the pairs that are at one site.
"""

from typing import Annotated

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Floats3, Ints2, inlined, tuple_of
from lifmpi.linalg.lanes import LANES, Lanes, float_at, fma, if_greater, load, spread, store, work_space
from lifmpi.model.kernels.lookup import ROWS, SHELF, choose_spline, cubic, cubic_located, locate

AXES = 4  # the most columns that points have
LABELS = 8  # the most variables
PRODUCTS = (0, 1), (0, 2), (1, 2)  # of axes, which follow their squares in a derivative of r²
FORM = AXES + len(PRODUCTS)  # weights in such a derivative
STEPS = 6  # of a structure's plan
_RUN = SHELF // LANES  # sites that go through the work space at a time
# The work space is cut into equal slices, its shelves. A place in a look-up table takes two: first for r², and
# then for u = (Δt / time_range)².
_U, _LOST, _FACTOR, _LOSS, _SHRINKAGE = (SHELF * at for at in (2, 4, 5, 6, 7))
# A *frame* is a structure, or last the taper. `Terms` is a tuple of these arrays:
# 0. each frame's transform;
# 1. its two splines. If each pair of variables has a curve of its own, theirs stand in a row;
# 2. each structure's forms;
# 3. its plan: how many forms there are, whether the only one is that of r² itself, and whether derivatives are wanted
#    in ν, the time range, the time smoothness and the interaction;
# 4. its `time_tables`, if the model has a ψ;
# 5. with several variables, each pair's covariances in the noise and in each structure;
# 6. and the reciprocal standard deviations in whose units those are.
Terms = Annotated[tuple, tuple_of(Floats3, Floats3, Floats3, Ints2, Floats3, Floats2, Floats)]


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
def _store_changes(
    terms: tuple, frame: int, own: tuple, others: np.ndarray, run: tuple, in_lanes: bool, out: np.ndarray, stride: int
) -> None:
    """Store each form's derivative of r² where that of the variogram will stand."""
    (first, last, to), forms, dim = run, terms[2], terms[0].shape[1]
    for form in range(terms[3][frame, 0]):
        for site in range(first, last):
            change = _change(
                _lag(own, others, frame, site, in_lanes), dim, forms, (frame * forms.shape[1] + form) * FORM
            )
            store(out, to + (1 + form) * stride + (site - first) * LANES, change)


@inlined
def _locate_lags(
    own: tuple, others: np.ndarray, frame: int, dim: int, run: tuple, in_lanes: bool, work: np.ndarray
) -> None:
    for site in range(run[0], run[1]):
        locate(work, (site - run[0]) * LANES, _squared(_lag(own, others, frame, site, in_lanes), dim))


@inlined
def _locate_in_time(
    terms: tuple, own: tuple, others: np.ndarray, frame: int, run: tuple, in_lanes: bool, work: np.ndarray
) -> None:
    """Locate r² ψ^-interaction, and shelve what the variogram takes from ψ."""
    losses, shrinkages = terms[4][4 * frame], terms[4][4 * frame + 1]
    for site in range(run[0], run[1]):
        lag, at = _lag(own, others, frame, site, in_lanes), (site - run[0]) * LANES
        store(work, at, fma(lag[2], lag[2], _squared(lag, 2)))
        locate(work, _U + at, lag[3] * lag[3])
    for at in range(0, (run[1] - run[0]) * LANES, LANES):
        lost, loss = cubic_located(losses, work, _U + at)
        store(work, _LOST + at, lost)
        store(work, _LOSS + at, loss)
    for at in range(0, (run[1] - run[0]) * LANES, LANES):
        (shrunk, shrinkage), x = cubic_located(shrinkages, work, _U + at), load(work, at)
        store(work, _FACTOR + at, 1.0 - shrunk)
        store(work, _SHRINKAGE + at, shrinkage * x)
        locate(work, at, x * (1.0 - shrunk))


@inlined
def _store_curves(terms: tuple, frame: int, work: np.ndarray, span: int, out: np.ndarray, to: int, stride: int) -> None:
    table, plan = terms[1][2 * frame], terms[3]
    count, is_round, by_smoothness = plan[frame, 0], plan[frame, 1], plan[frame, 2]
    if not count:
        for at in range(0, span, LANES):
            store(out, to + at, cubic_located(table, work, at)[0])
    elif is_round:
        for at in range(0, span, LANES):
            value, slope = cubic_located(table, work, at)
            store(out, to + at, value)
            store(out, to + stride + at, slope * load(work, at) * -2.0)
    else:
        for at in range(0, span, LANES):
            value, slope = cubic_located(table, work, at)
            store(out, to + at, value)
            store(work, _LOSS + at, slope)
        _scale_layers(work, _LOSS, span, out, to + stride, stride, count)
    for at in range(0, span if by_smoothness else 0, LANES):
        store(out, to + (1 + count) * stride + at, cubic_located(terms[1][2 * frame + 1], work, at)[0])


@inlined
def _store_curves_in_time(
    terms: tuple, frame: int, work: np.ndarray, span: int, out: np.ndarray, to: int, stride: int
) -> None:
    """Do the same for γ = 1 - ψ^(-d/2) · c(r² ψ^-interaction). Shelves that have served take what follows."""
    tables, plan, times = terms[1], terms[3][frame], terms[4][4 * frame :]
    count, by_smoothness, by_range, by_power, by_interaction = plan[0], plan[2], plan[3], plan[4], plan[5]
    for at in range(0, span, LANES):
        (value, slope), lost = cubic_located(tables[2 * frame], work, at), load(work, _LOST + at)
        store(out, to + at, fma(1.0 - lost, value, lost))
        slope = slope * (1.0 - lost)
        in_u = load(work, _LOSS + at) * (1.0 - value) - slope * load(work, _SHRINKAGE + at)
        store(work, _LOSS + at, in_u * load(work, _U + at))
        store(work, _FACTOR + at, slope * load(work, _FACTOR + at))
        store(work, _SHRINKAGE + at, 0.0 - slope * load(work, at))
    _scale_layers(work, _FACTOR, span, out, to + stride, stride, count)
    to += (count + by_smoothness) * stride
    for at in range(0, span if by_smoothness else 0, LANES):
        store(out, to + at, (1.0 - load(work, _LOST + at)) * cubic_located(tables[2 * frame + 1], work, at)[0])
    to += by_range * stride
    for at in range(0, span if by_range else 0, LANES):
        store(out, to + at, load(work, _LOSS + at) * -2.0)
    for wanted, shelf, logs in ((by_power, _LOSS, 3), (by_interaction, _SHRINKAGE, 2)):
        to += wanted * stride
        for at in range(0, span if wanted else 0, LANES):
            store(out, to + at, load(work, shelf + at) * cubic_located(times[logs], work, _U + at)[0])


@inlined
def _scale_layers(work: np.ndarray, shelf: int, span: int, out: np.ndarray, to: int, stride: int, count: int) -> None:
    for layer in range(count):
        for at in range(0, span, LANES):
            store(out, to + layer * stride + at, load(out, to + layer * stride + at) * load(work, shelf + at))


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
    work = work_space()
    for frame in range(len(plan)):
        own, start = _vector(places, frame, first), sites[0]
        while start < sites[1]:
            run = start, min(start + _RUN, sites[1]), layer + start * LANES
            start, span = run[1], (run[1] - start) * LANES
            if len(terms[4]):
                _locate_in_time(terms, own, others, frame, run, in_lanes, work)
            elif dim > 2:
                _locate_lags(own, others, frame, AXES, run, in_lanes, work)
            else:  # a constant number of axes gives the plane a loop of its own
                _locate_lags(own, others, frame, 2, run, in_lanes, work)
            for site in range(run[0], run[1] if tables.shape[1] > ROWS else 0):
                pair = _pair(label, _tag(others, tag_row(terms), site, in_lanes))
                choose_spline(work, (site - run[0]) * LANES, pair)
            if not plan[frame, 1]:
                _store_changes(terms, frame, own, others, run, in_lanes, out, stride)
            if len(terms[4]):
                _store_curves_in_time(terms, frame, work, span, out, run[2], stride)
            else:
                _store_curves(terms, frame, work, span, out, run[2], stride)
        layer += (1 + plan[frame, 0] + plan[frame, 2] + plan[frame, 3] + plan[frame, 4] + plan[frame, 5]) * stride
    if is_joint:
        root = 0.0 - load(places, tags + places.shape[1])
        for frame in range(len(plan)):  # one may not change with time
            own = _vector(places, frame, first)
            for site in range(sites[0], sites[1]):
                at, x = layer + site * LANES, _squared(_lag(own, others, frame, site, in_lanes), dim)
                shares = load(out, at) if frame else root * _tag(others, tag_row(terms) + 1, site, in_lanes)
                store(out, at, if_greater(x, 0.0, 0.0, shares))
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
    to: int,
) -> None:
    """Turn what `fill` has put into the rows of `layers`, from `to` on, into rows of `out`, each a matrix negated.

    A row of `weighing` names a layer and its constant, and has a weight for each pair of variables. The last row of
    `layers` is work space.
    """
    tags, weights = tag_row(terms), (len(layers) - 1) * layers.shape[1]
    for field in range(len(weighing)):
        source, constant = int(weighing[field, 0]) * layers.shape[1] + to, weighing[field, 1]
        target = field * out.shape[1] + to
        for lane in range(LANES):
            for other in range(terms[6].size):
                layers[-1, other * LANES + lane] = weighing[field, 2 + int(places[tags, first + lane]) * LABELS + other]
        for site in range(sites[0], sites[1]):
            weight = load(layers, weights + int(float_at(others, tags * others.shape[1] + site)) * LANES)
            store(out, target + site * LANES, (load(layers, source + site * LANES) - constant) * weight)
