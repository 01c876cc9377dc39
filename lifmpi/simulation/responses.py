"""Values that are not Gaussian, drawn given a simulated field."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.observations import TRIALS
from lifmpi.model.constraints import checked_value
from lifmpi.model.distributions import Distribution, distribution_of
from lifmpi.model.parameters import INTERCEPT, SIZE, Parameter
from lifmpi.system.errors import InputError


@dataclass(frozen=True)
class SimulatedResponse:
    distribution: Distribution
    intercept: float
    size: float  # the trials or the exposure of every site

    @classmethod
    def among(cls, response: str, given: Any) -> tuple["SimulatedResponse | None", Any]:
        """Return the response with those of the `given` parameters that are its own, and the others."""
        usual, given = distribution_of(response), {} if given is None else given
        if usual is None or not hasattr(given, "items"):
            return None, given
        parameters = [*usual.parameters, Parameter(INTERCEPT.stem, INTERCEPT, INTERCEPT.bounds, INTERCEPT.bounds, True)]
        parameters += [Parameter(usual.size_name, SIZE, SIZE.bounds, SIZE.bounds)] if usual.size_name else []
        own = {one.name: checked_value(one, given[one.name], "parameters") for one in parameters if one.name in given}
        if own.get(TRIALS, 1) % 1:
            raise InputError(f"parameters: trials must be a whole number, not {own[TRIALS]:g}")
        distribution = distribution_of(response, own) or usual
        found = cls(
            distribution, own.get(INTERCEPT.stem, INTERCEPT.default), own.get(usual.size_name or "", SIZE.default)
        )
        return found, {name: value for name, value in given.items() if name not in own}

    @property
    def sizes(self) -> dict[str, float]:
        """The trials or the exposure by that name, unless it is 1."""
        return {} if self.size == 1 else {str(self.distribution.size_name): self.size}

    @property
    def parameters(self) -> dict[str, float]:
        return {**vars(self.distribution), INTERCEPT.stem: self.intercept, **self.sizes}

    def draw(self, fields: np.ndarray, seed: int) -> np.ndarray:
        values, usable = np.full(fields.shape, np.nan), ~np.isnan(fields)
        generator, eta = np.random.default_rng([seed or 0, 31]), self.intercept + fields[usable]
        values[usable] = self.distribution.draw(generator, np.full(len(eta), self.size), eta)
        return values
