"""What a command reads and writes, as its arguments tell."""

from argparse import Namespace
from collections.abc import Sequence

from lifmpi.io.gis.raster_values import split_rasters
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.model.fitted import FittedModel

_INPUTS = ("data", "series", "fit", "at", "like", "mask", "over")


def inputs_of(arguments: Namespace) -> list[str]:
    given = [getattr(arguments, name, None) or [] for name in _INPUTS]
    paths = [path for one in given for path in ([one] if isinstance(one, str) else one)]
    return [*paths, *split_rasters(getattr(arguments, "covariates", None) or ())[1].values()]


def guard(arguments: Namespace, fit: FittedModel | None = None, **suffixes: Sequence[str]) -> None:
    """Check the outputs that the keywords name, each with the endings that it may have, and any picture."""
    outputs = {
        f"--{name.replace('_', '-')}": (getattr(arguments, name, None), endings)
        for name, endings in {**suffixes, "plot": (".png",)}.items()
    }
    guard_outputs(outputs, inputs_of(arguments), fit)
