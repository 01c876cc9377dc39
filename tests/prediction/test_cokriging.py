"""Cokriging and the simulation of several variables, against dense formulas."""

import numpy as np
import pytest
import several
from several import MODELS

import lifmpi

TARGETS = np.random.default_rng(5).random((12, 2))


def known(name, coords, data, **options):
    family, anisotropy, cross, values = MODELS[name]
    shape = {"family": family, "anisotropy": anisotropy, "cross": cross, "variables": several.names_of(values)}
    return lifmpi.estimate(coords, data, fix=values, **shape, **options)


@pytest.mark.parametrize("sites", ["shared", "separate", "mixed"])
@pytest.mark.parametrize("name", MODELS)
def test_all_neighbours_give_dense_universal_cokriging(name, sites):
    (family, _, _, values), (coords, data) = MODELS[name], several.sample(MODELS[name], 45, sites)
    targets = np.vstack([TARGETS, coords[:6]])
    found = known(name, coords, data, covariates=coords[:, 0] ** 2).predict(targets, targets[:, 0] ** 2, neighbours=999)
    designs = (np.c_[np.ones(len(one)), one[:, 0] ** 2] for one in (coords, targets))
    mean, errors = several.cokriging(family, values, coords, data, targets, *designs)
    assert found.mean == pytest.approx(mean, abs=1e-6) and found.sd.ravel() ** 2 == pytest.approx(
        np.diag(errors), rel=1e-6
    )
    assert found.sd_observed**2 - found.sd**2 == pytest.approx(
        np.tile([values[f"nugget:{one}"] for one in "abc"[: data.shape[1]]], (18, 1))
    )


def test_a_sparse_variable_gains_nearly_all_that_a_dense_one_can_give():
    values = several.coupled("variance", "correlation", [1, 1], [0.95]) | {"range": 0.3}
    values |= several.coupled("nugget", "nugget_correlation", [0.001, 0.001], [0])
    coords, data = several.sample(("exponential", "none", "coregional", values), 900, "shared")
    data[30:, 0] = np.nan
    fit = lifmpi.estimate(coords, data, variables=["a", "b"], family="exponential", fix=values, neighbours=18)
    exact = np.sqrt(np.diag(several.cokriging("exponential", values, coords, data, TARGETS)[1]))
    assert fit.predict(TARGETS).sd.ravel() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("name", ["two", "parsimonious"])
def test_samples_are_joint(name):
    (family, _, _, values), (coords, data) = MODELS[name], several.sample(MODELS[name], 40)
    targets, count = np.vstack([TARGETS[:4], TARGETS[:1] + 0.02, [[3.0, 3.0]]]), 6000
    samples = (
        known(name, coords, data).predict(targets, samples=count, seed=1, neighbours=999).samples.reshape(-1, count)
    )
    mean, errors = several.cokriging(family, values, coords, data, targets)
    scales = np.sqrt(np.diag(errors))
    assert np.abs((samples.mean(axis=1) - mean.ravel()) / scales).max() < 4 / count**0.5
    assert np.abs((np.cov(samples) - errors) / np.outer(scales, scales)).max() < 5.5 / count**0.5


def test_each_variable_has_its_own_transform():
    (family, _, _, values), (coords, data) = MODELS["two"], several.sample(MODELS["two"], 50)
    given = np.c_[data[:, 0], np.exp(data[:, 1]) - 2]
    fit = known("two", coords, given, transform=["none", "log"], shift=[0, 2])
    found = fit.predict(TARGETS, neighbours=999, quantiles=[0.5], exceeds=1)
    mean, errors = several.cokriging(family, values, coords, data, TARGETS)
    expected = np.c_[mean[:, 0], np.exp(mean[:, 1] + np.diag(errors)[1::2] / 2) - 2]
    assert found.mean == pytest.approx(expected, abs=1e-5) and found.exceeds.shape == (12, 2)
    assert found.median == pytest.approx(np.c_[mean[:, 0], np.exp(mean[:, 1]) - 2], abs=1e-5)
    assert found.quantiles[:, :, 0] == pytest.approx(found.median)
    assert fit.log_likelihood == pytest.approx(
        several.log_likelihood(family, values, coords, data)[0] - np.nansum(data[:, 1])
    )
    assert (fit.transform, fit.shift) == ("none,log", [0, 2])


def test_averages_over_cells():
    (family, _, _, values), (coords, data) = MODELS["two"], several.sample(MODELS["two"], 50)
    found = known("two", coords, data).predict(TARGETS[:1], over="cells", cell_size=0.1, neighbours=999)
    inside = TARGETS[0] + (np.indices((14, 14)).reshape(2, -1).T - 6.5) / 140
    mean, errors = several.cokriging(family, values, coords, data, inside)
    assert found.mean[0] == pytest.approx(mean.mean(axis=0), abs=0.005)
    assert found.sd[0] == pytest.approx([errors[at::2, at::2].mean() ** 0.5 for at in (0, 1)], rel=0.02)


@pytest.mark.parametrize(
    ("name", "simulator"), [("nested", "auto"), ("parsimonious", "auto"), ("parsimonious", "sequential")]
)
def test_simulated_fields_have_the_covariance(name, simulator):
    (family, anisotropy, cross, values), coords, count = MODELS[name], TARGETS[:7] / 3, 8000
    shape = {"family": family, "anisotropy": anisotropy, "cross": cross, "variables": list("abc")}
    fields = lifmpi.simulate(coords, parameters=values, replicates=count, simulator=simulator, **shape)
    expected = several.covariance(family, values, *several.stacked(coords, fields[:, :, 0])[:2])
    scales = np.sqrt(np.diag(expected))
    assert np.abs((np.cov(fields.reshape(-1, count)) - expected) / np.outer(scales, scales)).max() < 5.5 / count**0.5
