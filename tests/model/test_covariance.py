import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lifmpi
from lifmpi.model.covariance import Covariance
from lifmpi.model.families import FAMILIES, Family
from lifmpi.model.kernels.lookup import NODES, look_up
from lifmpi.model.kernels.precise import precise_layer
from lifmpi.model.specification import Model
from lifmpi.model.structure import Structure
from lifmpi.reporting.formula import formula

DISTANCES = np.exp(np.random.default_rng(0).uniform(np.log(1e-12), np.log(500), 4000))


@settings(max_examples=20)
@given(st.floats(0.05, 8))
def test_table_agrees_with_the_bessel_function(smoothness):
    table = 1 - Structure("matern", "none", 2).variogram({"smoothness": smoothness}, DISTANCES**2)
    assert np.abs(table - dense.correlation("matern", DISTANCES, smoothness)).max() < 1e-9


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_every_family_has_its_formula(family, dim):
    values, distances = dense.FAMILIES[family], np.append(DISTANCES, [0, 1e8])
    table = 1 - Structure(family, "none", dim).variogram(values, distances**2)
    assert np.abs(table - dense.correlation(family, distances, values.get("smoothness"), dim)).max() < 1e-9


@pytest.mark.parametrize(
    ("family", "smoothness"),
    [("matern", 0.06), ("matern", 1.0), ("matern", 7.5), ("powered-exponential", 0.8), ("rational-quadratic", 2.0)],
)
def test_derivative_in_the_smoothness(family, smoothness):
    table = Structure(family, "none", 2).tables({"smoothness": smoothness})[1]
    below, above = (dense.correlation(family, DISTANCES, smoothness * np.exp(step)) for step in (-1e-4, 1e-4))
    assert np.abs(look_up(table, DISTANCES**2)[0] - (below - above) / 2e-4).max() < 1e-7


def test_a_smooth_variogram_keeps_its_digits_at_short_distances():
    r = np.array([1e-9, 1e-7, 1e-5])
    assert Structure("matern", "none", 2).variogram({"smoothness": 2.5}, r**2) == pytest.approx(
        r**2 / 6, rel=1e-9, abs=0
    )


@pytest.mark.parametrize("family", dense.FAMILIES)
def test_practical_range_is_where_the_correlation_is_five_percent(family):
    values = {"variance": 2.0, "range": 3.0, **dense.FAMILIES[family]}
    reach = Model(family, "none", 2).derived(values)["practical_range"]
    assert dense.correlation(family, np.array(reach / 3), values.get("smoothness")) == pytest.approx(0.05, abs=1e-8)


def test_microergodic_takes_the_geometric_mean_of_the_ranges():
    values = {"variance": 2.0, "range_1": 2.0, "range_2": 8.0, "smoothness": 1.5}
    assert Model("matern", "axes", 2).derived(values)["microergodic"] == pytest.approx(2 / 4**3)


def test_on_the_sphere_the_practical_range_is_in_km_whatever_the_unit_of_time():
    values = {"variance": 2.0, "range_1": 100.0, "range_2": 1e6}
    expected = {"microergodic": 2 / 1e4, "practical_range": 100 * np.log(20)}
    expected |= {"practical_range_1": 100 * np.log(20), "practical_range_2": 1e6 * np.log(20)}
    assert Model("exponential", "axes", 3, lonlat=True).derived(values) == pytest.approx(expected)


def test_the_figures_of_a_nested_model_are_those_of_the_sum():
    family, anisotropy, values = dense.NESTED[0]
    figures = Model(family, anisotropy, 2).derived(values)
    assert figures["variance"] == pytest.approx(2.7) and figures["practical_range.2"] == pytest.approx(0.4 * np.log(20))
    there = np.array([[figures["practical_range"], 0]])
    assert dense.covariance(family, values, np.zeros((1, 2)), there).item() == pytest.approx(0.05 * 2.7)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_the_spectrum_gives_the_correlation(family, dim):
    values, count = dense.FAMILIES[family], 200_000
    frequencies = Structure(family, "none", dim).frequencies(values, count, np.random.default_rng(0))
    for r in (0.002, 0.05, 0.4, 0.9, 1.5):
        rises = 1 - np.cos(r * frequencies.sum(axis=0) / np.sqrt(dim))
        expected = 1 - dense.correlation(family, np.array(r), values.get("smoothness"), dim)
        assert rises.mean() == pytest.approx(expected, abs=4.5 * rises.std() / np.sqrt(count))


@pytest.mark.parametrize("family", ["spherical", "wendland"])
def test_the_precise_variogram_does_not_reach_across_the_end_of_the_support(family):
    covariance, r = Covariance(Model(family, "none", 1), {"variance": 1, "range": 1}), np.linspace(0.9, 1.1, 999)
    assert np.abs(1 - precise_layer(covariance, [r]) - dense.correlation(family, r)).max() < 1e-13


def test_a_new_family_is_one_function_and_one_line(monkeypatch):
    def askey(smoothness, dim):
        r = np.sqrt(np.minimum(NODES, 1))
        return r * (2 - r), r * (1 - r)

    monkeypatch.setitem(FAMILIES, "askey", Family(askey, "(1 − r)^{2}", lambda nu: 0.5))
    coords, truth = np.random.default_rng(0).random((1500, 2)), {"variance": 1, "range": 0.15, "nugget": 0.1}
    values = lifmpi.simulate(coords, family="askey", parameters=truth, simulator="spectral")
    fit = lifmpi.estimate(coords, values, family="askey")
    assert all(abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name] for name, value in truth.items())
    assert fit.estimates["practical_range"] == pytest.approx(fit.estimates["range"] * (1 - np.sqrt(0.05)))
    assert "c(r) = (1 − r)<sup>2</sup>" in formula(fit._fitted)
