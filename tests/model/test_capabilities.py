"""Every line of the table of capabilities is reached from the public functions, and stands in the docs."""

import re
from pathlib import Path

import numpy as np
import pytest

import lifmpi
from lifmpi.model.capabilities import CONFLICTS

COORDS, VALUES = np.random.default_rng(0).random((60, 3)), np.random.default_rng(1).normal(size=60)


def fit(dim=2, **options):
    return lifmpi.estimate(COORDS[:, :dim], VALUES, **options)


def two(**options):
    return lifmpi.estimate(COORDS[:, :2], np.c_[VALUES, VALUES**2], variables=True, **options)


def tapered():
    return fit(method="krylov", family="gaussian", taper=0.5, fix={"variance": 1, "range": 0.1, "nugget": 0.1})


ATTEMPTS = [
    lambda: fit(1, family="matern+matern", anisotropy="none+rotated"),
    lambda: fit(anisotropy="layered"),
    lambda: fit(lonlat=True, anisotropy="axes"),
    lambda: fit(3, lonlat=True),
    lambda: lifmpi.simulate(COORDS, family="spherical", lonlat=True, anisotropy="axes"),
    lambda: fit(3, lonlat=True, anisotropy="axes", method="krylov"),
    lambda: fit(family="matern+gaussian", method="sps"),
    lambda: fit(mean="per-replicate", method="krylov"),
    lambda: fit(regression="ridge", method="sps"),
    lambda: fit(regression="ridge", filter="laplacian"),
    lambda: two(method="score"),
    lambda: two(filter="none"),
    lambda: two(regions=2),
    lambda: fit(time=COORDS[:, 2], method="sps"),
    lambda: fit(time=COORDS[:, 2], regions=2),
    lambda: fit(time=COORDS[:, 2], family="spherical"),
    lambda: two(response="poisson"),
    lambda: fit(response="poisson", method="sps"),
    lambda: fit(response="gamma", transform="log"),
    lambda: fit(trials=5),
    lambda: fit(response="gamma", exposure=2),
    lambda: lifmpi.detect(VALUES, family="matern+gaussian"),
    lambda: lifmpi.detect(VALUES, family="wendland"),
    lambda: fit(regions=2, filter="none"),
    lambda: fit(regions=2, overlap=0.1),
    lambda: fit(method="sps", regions=2, blocking="random"),
    lambda: fit(method="vecchia", penalty=0),
    lambda: fit(vary="range"),
    lambda: fit(family="spherical", regions=2, vary="range"),
    lambda: fit(anisotropy="none", regions=2, vary="anisotropy"),
    lambda: fit(bins=np.arange(60) % 2, binning="uniform"),
    lambda: fit(binning="levels", bins=2),
    lambda: fit(bins=2, bin_size=30),
    lambda: fit(order=2),
    lambda: fit(filter="none", neighbours=5),
    lambda: tapered().predict(COORDS[:, :2], neighbours=5),
    lambda: tapered().predict(COORDS[:, :2], samples=5),
    lambda: lifmpi.map(COORDS[:, :2], VALUES, over="cells", total=True),
    lambda: fit(family="spherical", regions=2).grid(0.5, over="cells"),
    lambda: fit(transform="normal-score").grid(0.5, over="cells", exceeds=1),
    lambda: lifmpi.detect(VALUES, test="cusum", mean="zero"),
]


@pytest.mark.parametrize(("conflict", "attempt"), list(zip(CONFLICTS, ATTEMPTS, strict=True)))
def test_each_conflict_is_refused(conflict, attempt):
    with pytest.raises(
        lifmpi.InputError, match=".*".join(map(re.escape, re.split("{word}|{other}", conflict.message)))
    ):
        attempt()


def test_the_docs_have_the_table():
    page = (Path(__file__).parents[2] / "docs" / "commands.md").read_text().replace("`", "")
    rows = "".join(f"| {conflict.feature} | {', '.join(conflict.others)} |\n" for conflict in CONFLICTS)
    assert f"|---|---|\n{rows}\n" in page, rows
