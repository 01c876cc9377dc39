"""The results of a prediction as named columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.outputs import output_variables
from lifmpi.prediction.results import Prediction, QuantilesAndThresholds, of_variable


class OutputColumn(NamedTuple):
    values: np.ndarray
    words: str  # its description, as for a NetCDF long_name
    unit: str


def all_layers(
    prediction: Prediction, fit: FittedModel, questions: QuantilesAndThresholds, is_average: bool
) -> dict[str, OutputColumn]:
    """With several variables, the name of each layer ends in that of its variable."""
    layers = {}
    for label, variable in enumerate(output_variables(fit)):
        own, names = of_variable(prediction, label), fit.observations.rate_names[variable.columns]
        if not variable.transform:
            own = replace(own, median=None, mean_observed=None)
        if fit.distribution and not any(fit.estimates[name] for name in fit.model.nuggets):
            own = replace(own, mean_observed=None)
        for key, layer in _layers(own, names, variable.unit, questions, is_average).items():
            layers[f"{key}_{variable.name}" if variable.name else key] = layer
    for name, column in (prediction.parameters or {}).items():
        layers[name] = OutputColumn(column, f"local {name} of the covariance", "")
    return layers


def _layers(
    prediction: Prediction, names: tuple[str, ...], unit: str, questions: QuantilesAndThresholds, is_average: bool
) -> dict[str, OutputColumn]:
    """Name the results of one variable. Whatever differs between its replicates ends in the replicate's name."""
    count, layers, average = len(prediction.sd), {}, "the average of " if is_average else ""
    subject = average + (names[0] if len(names) == 1 else "the values")

    def add(part: np.ndarray | None, descriptions: dict[str, str], unit: str = unit) -> None:
        if part is None:
            return
        part = part.reshape(count, len(names), len(descriptions))
        for at, (key, words) in enumerate(descriptions.items()):
            for replicate, name in enumerate(names):
                layer = OutputColumn(part[:, replicate, at], f"{words} {average}{name}", unit)
                layers[f"{key}_{name}" if len(names) > 1 else key] = layer

    add(prediction.mean, {"mean": "expectation of"})
    layers["sd"] = OutputColumn(prediction.sd, f"standard deviation of {subject}", unit)
    if not is_average:
        layers["sd_observed"] = OutputColumn(
            prediction.sd_observed, f"standard deviation of a measurement of {subject}", unit
        )
    add(prediction.sd_by_replicate, {"sd": "standard deviation of"})
    add(prediction.median, {"median": "median of"})
    add(prediction.mean_observed, {"mean_observed": "expectation of a measurement of"})
    add(prediction.latent_mean, {"latent_mean": "expectation, on the scale of the link, of"}, "1")
    add(prediction.latent_sd, {"latent_sd": "standard deviation, on the scale of the link, of"}, "1")
    levels, thresholds = _as_text(questions.quantiles), _as_text(questions.exceeds)
    add(prediction.quantiles, {f"q{level}": f"{level} quantile of" for level in levels})
    add(prediction.exceeds, {f"p_exceeds_{one}": f"chance of more than {one} in" for one in thresholds}, "1")
    samples = 0 if prediction.samples is None else prediction.samples.shape[-1]
    add(prediction.samples, {f"sample_{at + 1}": "conditional simulation of" for at in range(samples)})
    return layers


def _as_text(numbers: np.ndarray | None) -> list[str]:
    return [] if numbers is None else [repr(number).removesuffix(".0") for number in numbers.ravel().tolist()]
