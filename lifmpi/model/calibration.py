"""The factor by which a calibrated fit multiplies the standard deviations of kriging, on the scale of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Calibration(NamedTuple):
    """Between the distances from the data, the factor is a power of the distance. Beyond them it stays as it is."""

    distances: Sequence[float]
    factors: Sequence[float]

    def at(self, distances: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(distances, self.distances[0]))
        return np.exp(np.interp(logs, np.log(self.distances), np.log(self.factors)))

    def in_words(self) -> str:
        least, most = (f"{end(self.factors):.2f}" for end in (min, max))
        return f"calibration multiplies sd by {least}" + ("" if least == most else f" to {most}")
