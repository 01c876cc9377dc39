"""The results of a prediction as named columns."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.results import Prediction, Questions, of_variable


class Layer(NamedTuple):
    values: np.ndarray
    words: str
    unit: str


def all_layers(prediction: Prediction, fit: FittedModel, questions: Questions, is_average: bool) -> dict[str, Layer]:
    """With several variables, each result ends in the name of its own."""
    observations = fit.observations
    layers: dict[str, Layer] = {}
    for label, name in enumerate(observations.variables):
        own, unit = of_variable(prediction, label), observations.units[label] if observations.units else ""
        own = own if fit.scale.of_variable(label) else replace(own, median=None, mean_observed=None)
        layers |= {f"{key}_{name}": one for key, one in _layers(own, (name,), unit, questions, is_average).items()}
    return layers or _layers(prediction, observations.value_names, observations.unit, questions, is_average)


def _layers(
    prediction: Prediction, names: tuple[str, ...], unit: str, questions: Questions, is_average: bool
) -> dict[str, Layer]:
    """Name the results. With replicates, whatever differs between them ends in the name of its column."""
    count, layers = len(prediction.sd), {}
    subject = "the average of " * is_average + (names[0] if len(names) == 1 else "the values")

    def add(part: np.ndarray | None, columns: dict[str, str], unit: str = unit) -> None:
        if part is None:
            return
        for (at, column), replicate in itertools.product(enumerate(columns), range(len(names))):
            values, name = part.reshape(count, len(names), len(columns))[:, replicate, at], names[replicate]
            words = f"{columns[column]} {'the average of ' * is_average}{name}"
            layers[column + f"_{name}" * (len(names) > 1)] = Layer(values, words, unit)

    def spelt(numbers: np.ndarray | None) -> list[str]:
        return [] if numbers is None else [repr(number).removesuffix(".0") for number in numbers.ravel().tolist()]

    add(prediction.mean, {"mean": "expectation of"})
    layers["sd"] = Layer(prediction.sd, f"standard deviation of {subject}", unit)
    if not is_average:
        layers["sd_observed"] = Layer(prediction.sd_observed, f"standard deviation of a measurement of {subject}", unit)
    add(prediction.sd_by_replicate, {"sd": "standard deviation of"})
    add(prediction.median, {"median": "median of"})
    add(prediction.mean_observed, {"mean_observed": "expectation of a measurement of"})
    add(prediction.quantiles, {f"q{level}": f"{level} quantile of" for level in spelt(questions.quantiles)})
    add(
        prediction.exceeds,
        {f"p_exceeds_{one}": f"chance of more than {one} in" for one in spelt(questions.exceeds)},
        "1",
    )
    draws = range(1, 1 + (0 if prediction.samples is None else prediction.samples.shape[-1]))
    add(prediction.samples, {f"sample_{number}": "conditional simulation of" for number in draws})
    return layers
