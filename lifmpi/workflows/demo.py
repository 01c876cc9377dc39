"""The simulated field that `lifmpi fit` fits when it is given no data."""

from dataclasses import replace

import numpy as np

from lifmpi.data.checks.values import check_observations
from lifmpi.data.observations import Observations
from lifmpi.data.rows import scatter_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.model.candidates import SINGLE
from lifmpi.model.conventions import conventional
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.transforms import NONE
from lifmpi.parallel.team import Team, master_only
from lifmpi.simulation.fields import completed, simulate_at
from lifmpi.simulation.sites import draw_sites
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_SITES = 316**2  # about 100,000, on a square lattice
_EXTENT = 0.3  # as if the square had this side, which gives ranges of 0.03
_NUGGET = 0.01
_ANGLE, _AXIS_FACTORS = 30.0, (4 / 3, 2 / 3)  # of an anisotropic model


def demo_field(team: Team, request: FitRequest) -> tuple[Observations, dict[str, float]]:
    """On the master: return data that follow the requested model, and their true parameters."""
    if request.scaling.kind != NONE:
        raise InputError("--transform needs a DATA file")
    model, constraints = (replace(request, family=SINGLE[-1]) if request.is_auto else request).checked()
    on_grid = request.settings.name == "score" or getattr(request.settings, "filter", None) == "laplacian"
    coords = draw_sites("lattice" if on_grid else "perturbed", _SITES, 2, 1.0, None, request.seed)
    progress.note(f"no DATA given: fitting a simulated {model.family} field of {len(coords):,} sites")
    truth = {**completed(model, {}, _EXTENT), model.nugget: _NUGGET}
    for structure in (one for one in model.structures if one.anisotropy != "none"):
        for name, factor in zip(structure.ranges, _AXIS_FACTORS, strict=True):
            truth[name] = round(truth[name] * factor, 9)
        if structure.angle:
            truth[structure.angle] = _ANGLE
    unbounded = ParameterSpace(model, {}, dict.fromkeys(model.names, (-np.inf, np.inf)))
    truth = conventional(unbounded, {**truth, **constraints.fix}).values
    fields, _, _ = simulate_at(team, coords, model, truth, 1, "auto", request.seed)
    observations = team.run(scatter_observations, master_only(check_observations(coords, fields)), team.peers)
    return observations, model.estimates(truth)
