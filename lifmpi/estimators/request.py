"""What a user asks of a fit, apart from the data."""

from dataclasses import dataclass, replace
from typing import Any

from lifmpi.data.observations import Observations
from lifmpi.estimators.settings import METHODS, Settings, settings_for
from lifmpi.inference.transform_choice import TransformRequest
from lifmpi.model.candidates import AUTO
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.model.constraints import Constraints
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint import model_of
from lifmpi.model.specification import Model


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

    @classmethod
    def given(
        cls, method: Any, options: dict[str, Any], family: str, anisotropy: str | None, mean: str | None, *rest: Any
    ) -> "FitRequest":
        """Return what a user asks for, who has left out what is None. The `rest` are the other fields."""
        settings = settings_for(method, options)
        has_regression = "regression" in options or settings.regression != type(settings).regression
        is_open = {"anisotropy": anisotropy is None, "mean": mean is None, "regression": not has_regression}
        words = family, "none" if anisotropy is None else anisotropy, "constant" if mean is None else mean
        return replace(cls(settings, *words, *rest), left_open=frozenset(name for name in is_open if is_open[name]))

    @classmethod
    def like(cls, fit: FittedModel) -> "FitRequest":
        """Return the request that fits the same model to other rows. What depends on their number is left open."""
        kept = set(METHODS[fit.method].__dataclass_fields__) & {"regression", "filter", "order", "taper", "blocking"}
        options = {name: value for name, value in fit.settings.items() if name in kept}
        settings = settings_for(fit.method, options | ({"regions": len(fit.regions)} if fit.regions else {}))
        scaling = TransformRequest.given(fit.transform, fit.shift, fit.limits, False)
        fix = {name: fit.estimates[name] for name in fit.fixed}
        return cls(
            settings,
            fit.family,
            fit.anisotropy,
            fit.mean,
            fix,
            None,
            None,
            fit.seed,
            scaling=scaling,
            cross=fit.cross,
            space_time=fit.space_time,
        )

    def transformed(self, transform: Any, shift: Any, limits: Any) -> "FitRequest":
        scaling = TransformRequest.given(transform, shift, limits, self.is_auto)
        return replace(
            self, scaling=scaling, left_open=self.left_open | ({"transform"} if transform is None else set())
        )

    @property
    def is_auto(self) -> bool:
        return isinstance(self.family, str) and self.family == AUTO

    def model(
        self, dim: int = 2, lonlat: bool = False, variables: tuple[str, ...] = (), has_time: bool = False
    ) -> Model:
        """Return the model, or refuse it. In the plane, only what is wrong whatever the data are is refused."""
        model = model_of(self.family, self.anisotropy, dim, lonlat, variables, self.cross, has_time, self.space_time)
        refuse_conflicts(model.features | self.settings._features() | {f"--mean {self.mean}"})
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
        if observations and observations.noise_sd is not None:
            refuse_conflicts(model.features | {"--noise-sd"})
        return model, Constraints.checked(model, self.fix, self.start, self.bounds)
