"""What `--family auto` may choose, and a candidate, which makes each choice."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from lifmpi.data.observations import Observations
from lifmpi.estimators.request import FitRequest
from lifmpi.model import candidates
from lifmpi.model.joint import COREGIONAL, PARSIMONIOUS
from lifmpi.model.structure import SPACE_TIMES
from lifmpi.model.transforms import NONE


class Candidate(NamedTuple):
    family: str
    anisotropy: str
    mean: str
    regression: str
    transform: str
    cross: str | None = None  # for several variables
    space_time: str | None = None
    covariates: str | None = None  # "all" or "none", if the data have any

    def with_family(self, family: str, default_cross: str | None) -> "Candidate":
        return self if family == self.family else self._replace(family=family, cross=default_cross)

    def request(self, base: FitRequest, is_plane: bool) -> FitRequest:
        """One field shows the directions of its longest scale poorly, so the structure that joins a Matérn has none."""
        settings, anisotropy = replace(base.settings, regression=self.regression), self.anisotropy
        if (
            self.family == candidates.NESTED[-1]
            and is_plane
            and "anisotropy" in base.left_open
            and anisotropy != "none"
        ):
            anisotropy += "+none"
        base = replace(base, settings=settings, scaling=replace(base.scaling, kind=self.transform))
        base = replace(base, cross=self.cross, space_time=self.space_time, uses_covariates=self.covariates != "none")
        return replace(base, family=self.family, anisotropy=anisotropy, mean=self.mean)


class Choices:
    """The options of each choice, the simplest first. What the user has given has only one."""

    def __init__(self, observations: Observations, request: FitRequest) -> None:
        def options(name: str, all_options: Iterable[str], given: str) -> list[str]:
            return list(all_options) if name in request.left_open else [given]

        self.observations, geometry, scaling = observations, observations.geometry, request.scaling
        self.anisotropies = options("anisotropy", candidates.anisotropies(geometry), request.anisotropy)
        self.means = options("mean", ("constant", "linear"), request.mean)
        self.regressions = options("regression", ("gls", "ols"), request.settings.regression)
        self.transforms = options("transform", (NONE, *scaling.worth_trying(observations)), scaling.kind)
        self.space_times = SPACE_TIMES if geometry.has_time and not request.space_time else (request.space_time,)
        self.families = (PARSIMONIOUS,) if request.cross == PARSIMONIOUS else (*candidates.SINGLE, *candidates.NESTED)
        self.cross = request.cross or (COREGIONAL if observations.variables else None)
        self.tries_parsimonious = bool(self.cross and not request.cross)
        # How the covariates enter, as pairs of a regression and "all" or "none".
        self.uses: list[tuple[str, str | None]] = [(self.regressions[0], None)]
        if observations.covariate_names:
            ridge = [("ridge", "all")] if "regression" in request.left_open and request.may_shrink else []
            none = [("gls", "none")] if "regression" in request.left_open else []
            self.uses = [(self.regressions[0], "all"), *ridge, *none]
