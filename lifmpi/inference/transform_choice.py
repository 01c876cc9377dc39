"""From the transform that a user names to one that suits the data."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import all_rows, only_rows, row_name, row_numbers
from lifmpi.data.samples import row_hashes
from lifmpi.data.variables import only_variable
from lifmpi.inference import rules
from lifmpi.inference.context import Context
from lifmpi.inference.pilot import fit_pilot, pilot_likelihood
from lifmpi.inference.preparation import prepare_problem
from lifmpi.model.constraints import Constraints
from lifmpi.model.joint import JointModel
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.model.transforms import BOXCOX, LOG, LOGIT, NONE, SCORES, SQRT, TRANSFORMS, Transform, Transforms
from lifmpi.parallel.bisection import sorted_values
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import fetch_rows
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import InputError, unknown_name


@dataclass(frozen=True)
class TransformRequest:
    """What a user has asked for."""

    kind: str = NONE  # for several variables one word, or one for each between commas
    shift: float | tuple[float, ...] = 0.0  # likewise
    limits: tuple[float, float] | None = None

    @classmethod
    def given(cls, kind: Any, shift: Any, limits: Any, may_choose: bool) -> "TransformRequest":
        kinds = [] if kind is None else kind.split(",") if isinstance(kind, str) else _listed(kind)
        for word in kinds:
            if not isinstance(word, str) or word not in TRANSFORMS:
                raise unknown_name("transform", word, TRANSFORMS)
        shifts = [0.0] if shift is None else _listed(shift)
        if not all(isinstance(one, numbers.Real) and abs(float(one)) < 1e60 for one in shifts):
            raise InputError(f"--shift must be a finite number, not {shift!r}")
        if any(shifts) and (set(kinds) == {NONE} or (kind is None and not may_choose)):
            raise InputError("--shift needs a --transform, before which it is added")
        if limits is not None and LOGIT not in kinds:
            raise InputError("--limits needs --transform logit")
        shift = tuple(map(float, shifts)) if len(shifts) > 1 else float(shifts[0])
        return cls(",".join(kinds) or NONE, shift, _limits(limits) if LOGIT in kinds else None)

    def for_each(self, variables: int) -> list[Transform]:
        """Return the transforms before they have seen any values: one for each variable, or just one."""
        count, kinds, shifts = max(variables, 1), self.kind.split(","), _listed(self.shift)
        for flag, given in (("--transform", kinds), ("--shift", shifts)):
            if len(given) not in (1, count):
                wanted = (
                    f"one, or one for each of the {count} variables"
                    if variables
                    else "one, unless there are --variables"
                )
                raise InputError(f"{flag} has {len(given)} entries, but takes {wanted}")
        pairs = zip(kinds * (count // len(kinds)), shifts * (count // len(shifts)), strict=True)
        return [Transform(kind, shift, None, self.limits if kind == LOGIT else None) for kind, shift in pairs]

    def worth_trying(self, observations: Observations) -> list[str]:
        """Return the transforms that `--family auto` tries. Variables take the mildest together, or the strongest."""
        columns, asked = (
            observations.values.T if observations.variables else [observations.values],
            self.for_each(len(observations.variables)),
        )
        each = [
            _worth_trying(values[np.isfinite(values)] + one.shift) for values, one in zip(columns, asked, strict=True)
        ]
        words = (Transforms.of([Transform(own[at] if own else NONE) for own in each]).kind for at in (0, -1))
        return [word for word in dict.fromkeys(words) if word != NONE]


def _worth_trying(shifted: np.ndarray) -> list[str]:
    mean, sd, least = shifted.mean(), shifted.std(), shifted.min()
    if least >= 0 and sd > rules.NARROW_VALUES * mean:
        return [SQRT, LOG] if least > 0 else [SQRT]
    return [SCORES] if abs(np.mean(((shifted - mean) / sd) ** 3)) > rules.SKEWED_VALUES else []


def _listed(given: Any) -> list[Any]:
    return (
        list(given) if isinstance(given, list | tuple | np.ndarray) and np.size(given) and np.ndim(given) else [given]
    )


def _limits(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, (0, 1) if given is None else given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -1e60 < low < high < 1e60:
        raise InputError(f"--limits needs LO:HI, two numbers of which the first is lower, not {given!r}")
    return low, high


def choose_response(
    team: Team,
    observations: Observations,
    scaling: TransformRequest,
    model: Model,
    mean: str,
    regression: str,
    seed: int,
) -> GaussianResponse:
    return GaussianResponse(choose_transform(team, observations, scaling, model, mean, regression, seed))


def choose_transform(
    team: Team,
    observations: Observations,
    scaling: TransformRequest,
    model: Model,
    mean: str,
    regression: str,
    seed: int,
) -> Transform:
    """On the master of a team: return the transform, or refuse values that it cannot take."""
    asked = scaling.for_each(len(observations.variables))
    if not isinstance(model, JointModel):
        return _choose_one(team, observations, asked[0], model, mean, regression, seed)
    alone = (
        team.run(only_variable, observations, label, team.peers) if one else observations
        for label, one in enumerate(asked)
    )
    return Transforms.of(
        [_choose_one(team, *pair, model.single, mean, regression, seed) for pair in zip(alone, asked, strict=True)]
    )


def _choose_one(
    team: Team, observations: Observations, asked: Transform, model: Model, mean: str, regression: str, seed: int
) -> Transform:
    if not asked:
        return Transform()
    transform = team.run(_from_values, observations, asked, team.peers)
    if asked.kind != BOXCOX:
        return transform
    sample, has_zeros = team.run(_sample, observations, asked.shift, team.peers)
    progress.step("estimating the power", 0.02)
    with progress.hushed():
        return _with_best_power(team.serial(team.threads), sample, transform, has_zeros, model, mean, regression, seed)


def _from_values(observations: Observations, transform: Transform, peers: Peers) -> Transform:
    shifted = observations.values + transform.shift
    present = shifted[np.isfinite(shifted)]
    if transform.kind == SCORES:
        return _with_knots(transform, present, peers)
    low, high = transform.limits or (0.0, np.inf)
    is_outside = (shifted <= low if transform.kind == LOG else shifted < low) | (shifted > high)
    if count := peers.count(is_outside.sum()):
        _refuse(observations, transform, is_outside, count, peers)
    within = present[(present > low) & (present < high)]
    least, most = map(float, peers.extremes(within.min(initial=np.inf), within.max(initial=-np.inf)))
    if least > most:
        raise InputError("every value lies on the --limits, so the logit has nothing to go by")
    return replace(transform, inside=((low + least) / 2, min((high + most) / 2, 1e300)))


def _refuse(observations: Observations, transform: Transform, is_outside: np.ndarray, count: int, peers: Peers) -> None:
    numbers, values, own = row_numbers(observations, peers), observations.values, None
    for row, column in np.argwhere(is_outside)[:1]:
        where = row_name(numbers[row], observations.files)
        own = f"'{observations.value_names[column]}' is {values[row, column]:g} in row {where}"
    first = f"{peers.first(own)}" + (f", and {count - 1:,} more values are like it" if count > 1 else "")
    if transform.limits:
        raise InputError(
            f"the logit needs values from {transform.limits[0]:g} to {transform.limits[1]:g}, but {first}: set --limits"
        )
    least = float(peers.min(np.nanmin(values, initial=np.inf)))
    need, other = ("positive values", ", or --transform sqrt") if transform.kind == LOG else ("no negative values", "")
    way_out = f"give a --shift above {-least + 0.0:g}, such as half the smallest step of the values" + (
        other if least == 0 else ""
    )
    raise InputError(f"--transform {transform.kind} needs {need}, but {first}: {way_out}")


def _with_knots(transform: Transform, values: np.ndarray, peers: Peers) -> Transform:
    """The value of rank r among n has the score of (r - ½) / n."""
    from scipy.special import ndtr, ndtri

    ordered, count = sorted_values(peers, values), peers.count(len(values))
    scores = np.linspace(-1, 1, rules.NORMAL_SCORE_KNOTS) * ndtri(1 - 0.5 / count)
    places = np.clip(np.round(ndtr(scores) * count - 0.5, 6), 0, count - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    lower, upper = fetch_rows(peers, peers.edges(len(ordered)), ranks, ordered)[0].reshape(2, -1)
    return replace(
        transform, scores=tuple(scores.tolist()), knots=tuple((lower + places % 1 * (upper - lower)).tolist())
    )


def _sample(observations: Observations, shift: float, peers: Peers) -> tuple[Observations, bool]:
    prints, count = row_hashes(observations.coords, observations.values), peers.count(len(observations.coords))
    sample = all_rows(
        only_rows(observations, prints.astype(float) / 2.0**64 * count <= rules.BOXCOX_ROWS, peers), peers
    )
    order = np.argsort(row_hashes(sample.coords, sample.values, sample.covariates))
    return only_rows(sample, order), peers.any((observations.values + shift == 0).any())


def _with_best_power(
    team: Team,
    sample: Observations,
    transform: Transform,
    has_zeros: bool,
    model: Model,
    mean: str,
    regression: str,
    seed: int,
) -> Transform:
    """Maximise the likelihood of the spatial model, by parabolas. A histogram would mistake a trend for skew."""
    log_likelihoods: dict[float, float] = {}
    low, free = (
        rules.BOXCOX_POWER_WITH_ZEROS if has_zeros else rules.BOXCOX_POWERS[0],
        Constraints.checked(model, None, None, None),
    )
    high = min(
        rules.BOXCOX_POWERS[1],
        rules.BOXCOX_LOST_DIGITS / max(-np.log10(np.nanmax(sample.values) + transform.shift), 1.0),
    )
    # A rare class may be missing from the sample.
    varies = np.ptp(sample.covariates, axis=0) > 0
    names = tuple(name for name, is_kept in zip(sample.covariate_names, varies, strict=True) if is_kept)
    sample = replace(sample, covariates=np.ascontiguousarray(sample.covariates[:, varies]), covariate_names=names)

    def attempt(power: float) -> None:
        if (power := round(float(np.clip(power, low, high)), 2)) not in log_likelihoods:
            own = replace(transform, power=power)
            kind = "constant" if mean == "zero" else mean
            given = Context(team, seed), own.applied_to(sample), model, free, kind
            problem = prepare_problem(*given, by_station=True, regression="ridge" if regression == "ridge" else "gls")
            likelihood = pilot_likelihood(problem)
            pilot = fit_pilot(problem, likelihood)
            log_likelihood = (
                likelihood.of(pilot.problem).at(pilot.values, min(20, likelihood.neighbours)).log_likelihood
            )
            log_likelihoods[power] = log_likelihood + problem.data.reading_count * GaussianResponse(
                own
            ).mean_log_jacobian(sample)

    for power in (low, min(high, 1.0) / 2, 1.0):
        attempt(power)
    for _ in range(2):
        if len(log_likelihoods) < 3:
            break
        best = sorted(log_likelihoods, key=lambda power: -log_likelihoods[power])[:3]
        curvature, slope, _ = np.polyfit(best, [log_likelihoods[power] for power in best], 2)
        attempt(-slope / (2 * curvature) if curvature < 0 else 2 * best[0] - best[-1])
    return replace(transform, power=max(log_likelihoods, key=log_likelihoods.__getitem__))
