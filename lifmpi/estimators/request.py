"""What a user asks of a fit, apart from the data."""

from dataclasses import dataclass, replace
from typing import Any

from lifmpi.data.observations import CENSORING, EXPOSURE, TRIALS, Observations
from lifmpi.estimators.settings import FEWEST_SITES_A_REGION, LIF, METHODS, Settings, Vecchia, settings_for
from lifmpi.inference.transform_choice import TransformRequest
from lifmpi.model.candidates import AUTO
from lifmpi.model.capabilities import CENSORED, LATENT, LINK, REPLICATES, TRANSFORM, refuse_conflicts
from lifmpi.model.constraints import Constraints
from lifmpi.model.distributions import GAUSSIAN, distribution_of
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint import model_of
from lifmpi.model.specification import Model
from lifmpi.system.errors import InputError


@dataclass(frozen=True)
class FitRequest:
    """All that decides a fit, apart from the data."""

    settings: Settings
    family: str
    anisotropy: str
    mean: str
    fix: Any
    start: Any
    bounds: Any
    seed: int
    left_open: frozenset[str] = frozenset()  # the choices that `--family auto` may make, besides the family
    scaling: TransformRequest = TransformRequest()
    cross: str | None = None
    space_time: str | None = None
    uses_covariates: bool = True  # if not, the fit neither holds the data's covariates nor needs any at its targets
    response: str = GAUSSIAN

    @classmethod
    def given(cls, keywords: Any, options: dict[str, Any], fix: Any, start: Any, bounds: Any) -> "FitRequest":
        """Return what a user asks for. `keywords` has the model's flags as attributes, with None for those left out."""
        settings, family = settings_for(keywords.method, options), keywords.family
        left_open = {name for name in ("anisotropy", "mean", "transform") if getattr(keywords, name) is None}
        if "regression" not in options and settings.regression == type(settings).regression:
            left_open.add("regression")
        anisotropy = "none" if keywords.anisotropy is None else keywords.anisotropy
        if "anisotropy" in left_open and "--vary anisotropy" in settings._features():
            anisotropy, left_open = "rotated", left_open - {"anisotropy"}
        if distribution_of(keywords.response):
            left_open.discard("transform")
        is_auto = isinstance(family, str) and family == AUTO
        return cls(
            settings,
            family,
            anisotropy,
            "constant" if keywords.mean is None else keywords.mean,
            fix,
            start,
            bounds,
            keywords.seed,
            frozenset(left_open),
            TransformRequest.given(keywords.transform, keywords.shift, keywords.limits, is_auto),
            keywords.cross,
            keywords.space_time,
            response=keywords.response,
        )

    @classmethod
    def like(cls, fit: FittedModel, sites: int) -> "FitRequest":
        """Return the request that fits the same model to so many other `sites`, with fewer regions if need be."""
        kept = set(METHODS[fit.method].__dataclass_fields__) & {
            "regression",
            "filter",
            "order",
            "taper",
            "blocking",
            "vary",
        }
        options = {name: value for name, value in fit.settings.items() if name in kept}
        if fit.regions:
            options["regions"] = max(1, min(len(fit.regions), sites // FEWEST_SITES_A_REGION))
        scaling = TransformRequest.given(fit.transform, fit.shift, fit.limits, False)
        fix = {name: fit.estimates[name] for name in fit.fixed}
        model = fit.family, fit.anisotropy, fit.mean, fix, None, None, fit.seed
        further = frozenset[str](), scaling, fit.cross, fit.space_time
        return cls(settings_for(fit.method, options), *model, *further, response=fit.response)

    @property
    def is_auto(self) -> bool:
        return isinstance(self.family, str) and self.family == AUTO

    @property
    def may_shrink(self) -> bool:
        """Whether the method can do ridge regression."""
        try:
            replace(self.settings, regression="ridge")  # type: ignore[type-var]
        except InputError:
            return False
        return True

    def with_regions(self, observations: Observations) -> "FitRequest | None":
        """Return the request with `--regions auto`, unless it has regions already or cannot have them."""
        if not isinstance(self.settings, LIF | Vecchia) or self.settings.regions or self.mean == "per-replicate":
            return None
        try:
            request = replace(self, settings=replace(self.settings, regions=AUTO))
            request.checked(observations)
        except InputError:
            return None
        return request

    def is_latent(self, observations: Observations) -> bool:
        return self.response != GAUSSIAN or CENSORING in observations.extras

    def response_constraints(self) -> Constraints:
        """Return what is said about the parameters of the response, which `checked` leaves out."""
        distribution = distribution_of(self.response)
        parameters = distribution.parameters if distribution else ()
        return Constraints.of_response(
            parameters, *(self._parted(one)[1] for one in (self.fix, self.start, self.bounds))
        )

    def _parted(self, given: Any) -> tuple[Any, dict[str, Any]]:
        """Return the entries for the covariance, and those for the response."""
        if not (hasattr(given, "items") and (distribution := distribution_of(self.response))):
            return given, {}
        own = {name: value for name, value in given.items() if name in vars(distribution)}
        return {name: value for name, value in given.items() if name not in own}, own

    def _features(self, observations: Observations | None = None) -> set[str]:
        facts = {LINK: self.response != GAUSSIAN, TRANSFORM: self.scaling != TransformRequest()}
        if observations:
            facts |= {f"--{name}": name in observations.extras for name in (TRIALS, EXPOSURE)}
            facts |= {CENSORED: CENSORING in observations.extras, "--noise-sd": observations.noise_sd is not None}
            facts[REPLICATES] = observations.values.shape[1] > 1 and not observations.variables
        facts[LATENT] = facts[LINK] or facts.get(CENSORED, False)
        words = {f"--mean {self.mean}", f"--response {self.response}"}
        return self.settings._features() | words | {feature for feature, holds in facts.items() if holds}

    def model(
        self, dim: int = 2, lonlat: bool = False, variables: tuple[str, ...] = (), has_time: bool = False
    ) -> Model:
        """Return the model, or refuse it. In the plane, only what is wrong whatever the data are is refused."""
        model = model_of(self.family, self.anisotropy, dim, lonlat, variables, self.cross, has_time, self.space_time)
        refuse_conflicts(model.features | self._features())
        return model

    def checked(self, observations: Observations | None = None) -> tuple[Model, Constraints]:
        """Return the model of these data, or else that of one variable in the plane."""
        model = self.model(
            *(
                (len(observations.coord_names), observations.lonlat, observations.variables, observations.has_time)
                if observations
                else ()
            )
        )
        refuse_conflicts(model.features | self._features(observations))
        return model, Constraints.checked(model, *(self._parted(one)[0] for one in (self.fix, self.start, self.bounds)))
