"""Fits of more than 30,000 sites, in which the likelihood makes few passes."""

import numpy as np
import pytest
from problems import exact_field

import lifmpi
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.store import Group, PackedPatch, SiteStore, compact_patch


@pytest.mark.parametrize("case, neighbours", [((False, 0.5, 0.01), [20]), ((True, 1.5, 0.1), [32, 48])])
def test_the_estimate_is_the_top_of_a_likelihood_with_enough_neighbours(case, neighbours):
    data, known = exact_field(*case), {"smoothness": case[1]}
    fit = lifmpi.estimate(*data, fix=known, finish="always")
    assert fit.converged and not fit.warnings and fit.evaluations <= 5
    assert fit.settings["likelihood_neighbours"] in neighbours and fit.settings["safeguarded"]
    top = lifmpi.estimate(*data, fix=known, method="vecchia")
    assert top.settings["neighbours"] == fit.settings["likelihood_neighbours"]
    assert top.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.5)  # both have the standard neighbours
    for name, truth in {"variance": 1, "range": 0.015, "nugget": case[2]}.items():
        error = top.standard_errors[name]
        assert abs(fit.estimates[name] - top.estimates[name]) < 0.25 * error
        assert abs(fit.estimates[name] - truth) < 3 * error
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.25)
    fixed = {name: fit.estimates[name] for name in ("variance", "range", "smoothness", "nugget")}
    judged = lifmpi.estimate(*data, fix=fixed, method="vecchia", neighbours=20)
    assert fit.log_likelihood == pytest.approx(judged.log_likelihood, abs=1e-6)


def test_the_smoothness_is_found_too():
    fit = lifmpi.estimate(*exact_field(False, 1.5, 0.01))
    assert fit.converged and abs(fit.estimates["smoothness"] - 1.5) < 3 * fit.standard_errors["smoothness"] < 0.15


def test_a_very_smooth_field_is_followed_along_its_ridge():
    """Its first step promises little and looks straight, but ends at twice the best variance."""
    generator = np.random.default_rng(1)
    sites = generator.random((30_500, 2))
    waves = np.cos(sites @ (generator.normal(size=(2, 200)) * 15) + generator.random(200) * 6.283)
    data = sites, waves.sum(axis=1) * 0.1 + 1e-3 * generator.normal(size=len(sites))
    fit, top = lifmpi.estimate(*data), lifmpi.estimate(*data, method="vecchia", neighbours=48)
    assert fit.estimates["variance"] == pytest.approx(
        top.estimates["variance"], abs=top.standard_errors["variance"] / 2
    )


def test_a_packed_patch_opens_as_the_plain_one():
    table = np.random.default_rng(0).random((30_000, 5))
    store = SiteStore(sort_rows(Team(threads=1), table, np.eye(3), 0), False, np.array([0.3]))
    group = Group(range(2048, 4096), None)
    plain = run_locally(store.patch(group, run_locally(earlier_neighbours(store.tree, group.sites, 60))))
    packed = run_locally(compact_patch(group, store, 60))
    assert isinstance(packed, PackedPatch) and packed.index.itemsize == 2
    for name in ("index", "sites", "points", "data"):
        assert np.array_equal(getattr(packed.opened(), name), getattr(plain, name))
