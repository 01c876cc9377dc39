"""Estimating nested models."""

import dense
import numpy as np
import pytest

import lifmpi

TWO = "exponential+gaussian"
TRUTH = {"variance.1": 1.0, "range.1": 0.02, "variance.2": 2.0, "range.2": 0.2, "nugget": 0.05}
COORDS = np.random.default_rng(0).random((6000, 2))


@pytest.fixture(scope="module")
def field():
    return lifmpi.simulate(COORDS, family=TWO, parameters=TRUTH)


def assert_near(fit, truth):
    assert fit.converged and not fit.warnings
    for name, value in truth.items():
        found = fit.estimates[name]
        gap = found - value if name.startswith(("angle", "nugget")) else found * np.log(found / value)
        assert abs(gap) < 3.5 * fit.standard_errors[name], name


@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_two_scales_are_recovered(field, method):
    fit = lifmpi.estimate(COORDS, field, family=TWO, method=method)
    assert_near(fit, {**TRUTH, "variance": 3.0})
    assert fit.estimates["variance"] == fit.estimates["variance.1"] + fit.estimates["variance.2"]
    assert fit.standard_errors["range.1"] < 0.15 * 0.02


@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_the_optimum_and_its_errors_are_those_of_the_dense_likelihood(method):
    truth, coords = {**TRUTH, "range.1": 0.05, "range.2": 0.3}, COORDS[:200]
    y = dense.draw(TWO, truth, coords, replicates=8)
    fit = lifmpi.estimate(coords, y, family=TWO, method=method)
    best = dense.maximum_likelihood(TWO, coords, y, truth)
    found = {name: fit.estimates[name] for name in best}
    inverse = np.linalg.inv(dense.covariance(TWO, found, coords))
    moved = [dense.covariance(TWO, {**found, name: value + 1e-7}, coords) for name, value in found.items()]
    slopes = [(inverse @ matrix - np.eye(200)) / 1e-7 for matrix in moved]
    errors = np.sqrt(np.diag(np.linalg.inv(4 * np.einsum("iab,jba->ij", slopes, slopes))))
    top = dense.gls(dense.covariance(TWO, best, coords), y, np.ones((200, 1)))[0]
    assert fit.log_likelihood == pytest.approx(top, abs=0.08)  # scoring stops at a promise of 0.005 or less
    for (name, value), error in zip(best.items(), errors, strict=True):
        assert fit.estimates[name] == pytest.approx(value, abs=0.4 * error)  # which is what 0.08 allows
        assert fit.standard_errors[name] == pytest.approx(error, rel=1e-3)


def test_the_order_of_the_families_changes_only_the_numbers(field):
    one, other = (lifmpi.estimate(COORDS, field, family=family) for family in (TWO, "gaussian+exponential"))
    assert other.log_likelihood == pytest.approx(one.log_likelihood, abs=0.2)
    assert other.estimates["range.2"] == pytest.approx(one.estimates["range.1"], rel=0.02)


def test_one_family_comes_shortest_first_unless_a_fixed_value_names_a_structure():
    family, truth = "gaussian+gaussian", TRUTH
    values = lifmpi.simulate(COORDS[:3000], family=family, parameters=truth)
    assert_near(lifmpi.estimate(COORDS[:3000], values, family=family, start={"range.1": 0.3, "range.2": 0.01}), truth)
    named = lifmpi.estimate(COORDS[:3000], values, family=family, fix={"range.1": 0.2})
    assert_near(named, {"variance.1": 2.0, "variance.2": 1.0, "range.2": 0.02})


def test_each_structure_has_its_own_direction():
    truth = {"variance.1": 1.0, "range_1.1": 0.04, "range_2.1": 0.012, "angle.1": 30.0, "nugget": 0.05}
    truth |= {"variance.2": 2.0, "range_1.2": 0.25, "range_2.2": 0.08, "angle.2": 120.0}
    values = lifmpi.simulate(COORDS, family=TWO, anisotropy="rotated", parameters=truth)
    assert_near(lifmpi.estimate(COORDS, values, family=TWO, anisotropy="rotated"), truth)


@pytest.mark.parametrize("count", [500, 6000])
@pytest.mark.parametrize("family", ["exponential+exponential", "exponential+gaussian+spherical"])
def test_structures_that_are_not_there_get_a_warning_and_no_variance(family, count):
    coords = COORDS[:count]
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.1, "nugget": 0.1}, replicates=4)
    fit, single = (lifmpi.estimate(coords, values, family=name) for name in (family, "exponential"))
    assert len(fit.warnings) == family.count("+") and all("do not support structure" in text for text in fit.warnings)
    assert fit.estimates["variance.2"] == 0 and fit.intervals["range.2"] is None
    for name, alone in (("variance", "variance"), ("variance.1", "variance"), ("range.1", "range")):
        assert fit.estimates[name] == pytest.approx(single.estimates[alone])
        assert fit.intervals[name] == pytest.approx(single.intervals[alone], rel=1e-5)
    assert fit.predict(COORDS[-5:]).mean == pytest.approx(single.predict(COORDS[-5:]).mean)


def test_a_variance_fixed_at_zero_leaves_its_structure_out(field):
    fit = lifmpi.estimate(COORDS[:500], field[:500], family="gaussian+exponential", fix={"variance.1": 0})
    single = lifmpi.estimate(COORDS[:500], field[:500], family="exponential")
    assert fit.estimates["range.2"] == single.estimates["range"] and fit.fixed == ["variance.1"]


def test_a_filter_that_cannot_see_the_long_structure_says_so(field):
    fit = lifmpi.estimate(COORDS, field, family=TWO, filter="polynomial")
    assert any("not told apart" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "matern+matern+matern+matern"}, "at most 3 structures"),
        ({"family": "matern+exponentail"}, "did you mean 'exponential'"),
        ({"family": "matern+"}, "unknown family ''"),
        ({"anisotropy": "none+none+axes"}, "one word for all structures, or one for each"),
        ({"fix": {"range": 1}}, "give range.1 or range.2"),
        ({"fix": {"range.3": 1}}, "unknown parameter 'range.3'"),
        ({"fix": {"smoothness.2": 1}}, "gaussian family has no smoothness"),
        ({"fix": {"variance.1": 0, "variance.2": 0}}, "at least one of"),
        ({"start": {"variance.1": 0}}, "--fix variance.1=0"),
        ({"anisotropy": "rotated", "fix": {"range_1.2": 1, "range_2.2": 2}}, "range_1.2 must be at least range_2.2"),
    ],
)
def test_bad_requests_name_the_cause(options, message):
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.estimate(COORDS[:50], COORDS[50:100, 0], **{"family": TWO, **options})
