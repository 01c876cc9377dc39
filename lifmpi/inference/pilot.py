"""A cheap first estimate, from the Vecchia likelihood of a weighted sample of rows.

Each sampled row keeps its true neighbours, so the pilot sees the short distances that thinning the sites would lose.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.objective import maximise
from lifmpi.inference.problem import Problem
from lifmpi.model.covariance import Values
from lifmpi.runtime.assignment import spans
from lifmpi.sites.layout import Group
from lifmpi.sites.tree import Tree, seed_bits, uniforms

_NEIGHBOURS = (12, 20, 32, 48)
_FURTHEST_MEAN = 4.0  # standard deviations from the average of the data
_ACCEPTED_LOSS = 0.012  # expected log-likelihood a site, against the most neighbours


@dataclass(frozen=True)
class Pilot:
    values: dict[str, float]
    neighbours: int  # that a conditional filter needs
    fisher: np.ndarray  # an estimate of the information in all the data


def fit_pilot(problem: Problem) -> Pilot:
    """Under anisotropy, this leaves the problem sorted in the pilot's metric."""
    values, fisher = problem.first_guess(), np.empty((0, 0))
    size = int(np.clip(problem.count // 16, 4096, 32768))
    tolerance = 0.05 * max(1.0, problem.count / size)  # a tenth of the sample's own error, or less

    for attempt in range(4):
        likelihood = Likelihood(problem, _sample(problem, size), _NEIGHBOURS[-1])
        if problem.space.free:
            start = values if attempt else _best_start(problem, likelihood, values)
            values, fisher = _climb(likelihood, start, tolerance, _NEIGHBOURS[0])
        distortion = np.linalg.cond(problem.model.transform(values) @ np.linalg.inv(problem.layout.tree.metric))
        if distortion < 1.5 or attempt == 3:
            break
        problem.sort(values)

    neighbours = _enough_neighbours(likelihood, values)
    if neighbours > _NEIGHBOURS[0] and problem.space.free:
        values, fisher = _climb(likelihood, values, tolerance, neighbours)
    return Pilot(values, min(neighbours, problem.count - 1), fisher)


def _climb(
    likelihood: Likelihood, start: Values, tolerance: float, neighbours: int
) -> tuple[dict[str, float], np.ndarray]:
    """Maximise, and start again with the mean held if it leaves the data.

    Where values are low along the edges of the sampled area, as a canopy is at a clearing, the likelihood explains
    that by a long range and a mean far below all data. No field of the fitted variance lies so far from its mean.
    """
    problem = likelihood.problem
    best = maximise(likelihood, start, tolerance, "pilot", neighbours)[0]
    drift = float(problem.average_regressors @ best.coefficients)
    reach = _FURTHEST_MEAN * np.sqrt(max(best.values["variance"] + best.values["nugget"], problem.spread))
    if abs(drift) > reach and "variance" in problem.space.free and problem.trend.mean != "zero":
        problem.mean_is_held = True
        problem.warnings.append(
            f"the likelihood would put the mean {abs(drift):.3g} {'above' if drift > 0 else 'below'} the data's "
            "average, so it is held at that average. Values probably differ along the edges or gaps of the sampled "
            "area: a covariate for that, or another --family, may fit better"
        )
        best = maximise(likelihood, start, tolerance, "pilot", neighbours)[0]
    return best.values, best.fisher


def _best_start(problem: Problem, likelihood: Likelihood, guess: dict[str, float]) -> dict[str, float]:
    """Try a few ranges and directions, each at its best scale, for whatever the user has left open."""
    space, model = problem.space, problem.model
    untold = [name for name in space.free if name not in problem.constraints.start]
    candidates = [
        {**guess, **{name: factor * guess[name] for name in model.range_names if name in untold}}
        for factor in (1.0, 0.1, 0.01)
    ]
    if "angle" in model.names:
        # At equal ranges the angle has no gradient.
        turns = [{"angle": angle} for angle in (0.0, 45.0, 90.0, 135.0)] if "angle" in untold else [{}]
        stretch = 0.6 if "range_2" in untold else 1.0
        candidates = [{**one, **turn, "range_2": stretch * one["range_2"]} for one in candidates for turn in turns]
    scored: list[tuple[float, dict[str, float]]] = []
    for candidate in {tuple(one.values()): one for one in map(space.clipped, candidates)}.values():
        result = likelihood.at(candidate, 6)
        total = candidate["variance"] + candidate["nugget"]
        if scored and result.mean_log_sd > np.log(total) / 2 - 0.03:
            continue  # a range so short that it gives white noise has no slope by which to leave it
        scale = result.mean_square if "variance" in untold else 1.0
        scaled = {name: scale * candidate[name] for name in untold if name in ("variance", "nugget")}
        loss = result.mean_log_sd + (np.log(scale) + result.mean_square / scale) / 2
        scored.append((loss, space.clipped({**candidate, **scaled})))
    return min(scored, key=lambda pair: pair[0])[1]


def _enough_neighbours(likelihood: Likelihood, values: Values) -> int:
    best = likelihood.at(values).mean_log_sd
    enough = (count for count in _NEIGHBOURS[:-1] if likelihood.at(values, count).mean_log_sd - best < _ACCEPTED_LOSS)
    return next(enough, _NEIGHBOURS[-1])


def _sample(problem: Problem, size: int) -> list[Group]:
    if problem.count <= size:
        return [Group(rows, None) for rows in spans(problem.count, 512)]
    runs = spans(problem.count, 1 << 15)
    drawn = problem.team.map(_draw, runs, problem.layout.tree, size, seed_bits(problem.seed, 1))
    rows, weights = (np.concatenate(part) for part in zip(*drawn, strict=True))
    weights *= problem.count / weights.sum()
    groups = min(64, len(rows) // 512)
    return list(map(Group, np.array_split(rows, groups), np.array_split(weights, groups)))


def _draw(run: range, tree: Tree, size: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Spend half the sample evenly, and half on early rows, whose distant neighbours tell most about the range."""
    count = len(tree.order)
    early = size / (2 + 2 * np.log(12 * count / size))
    chance = np.minimum(1.0, (early / tree.priority[run.start : run.stop] + size / 2) / count)
    taken = np.flatnonzero(uniforms(run.start, run.stop, bits) < chance)
    return run.start + taken, 1 / chance[taken]
