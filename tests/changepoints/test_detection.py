"""`lifmpi.detect` on series whose truth is known, and on bad input."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from shared_data import shared_file

import lifmpi

KNOWN = {"family": "exponential", "fix": {"variance": 1, "range": 5, "nugget": 0}}


def autoregression(count, range_, seed=0):
    rng, keep = np.random.default_rng(seed), np.exp(-1 / range_)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count), zi=[keep * rng.normal()])[0]


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


SHIFTED = autoregression(200, 5) - 5 * (np.arange(200) >= 120)


@pytest.mark.parametrize("options", [{}, {"test": "cusum"}, {"family": "exponential"}, {"seed": 3}])
def test_the_nile_drops_in_1899(options):
    nile = pd.read_csv(shared_file("nile.csv"))
    found = lifmpi.detect(nile["flow"], coords=nile["year"], **options)
    assert (found.change, found.position, found.index, found.warnings) == (True, 1899, 28, [])
    assert found.shift == pytest.approx(nile["flow"][28:].mean() - nile["flow"][:28].mean(), rel=0.02)


@pytest.mark.parametrize("options", [{}, KNOWN, {"burn_in": 60}, {"mean": "zero"}, {"fix": {"nugget": 0}}])
def test_each_form_finds_a_change_and_only_a_change(options):
    found = lifmpi.detect(SHIFTED + 2.5, **options)
    assert (found.change, found.index, found.position) == (True, 120, 120)
    assert found.shift == pytest.approx(-5, abs=1.5)  # its standard error is about 0.5
    assert not lifmpi.detect(autoregression(200, 5), **options).change


def test_false_alarms_stay_below_the_rate_where_drifts_look_like_changes():
    series = [autoregression(100, 20, seed) + 0.5 * noise(100, 1000 + seed) for seed in range(100)]
    assert sum(lifmpi.detect(one, family="exponential").change for one in series) <= 5


def test_a_faint_drift_under_noise_is_no_change_but_a_faint_step_is():
    count = 40_000
    assert not lifmpi.detect(noise(count) + 0.1 * autoregression(count, 2000), family="exponential").change
    found = lifmpi.detect(noise(count) + 0.3 * (np.arange(count) >= 25_000), family="exponential")
    assert found.change and abs(found.index - 25_000) < 200


def test_an_alarm_from_a_misleading_burn_in_is_checked_against_the_whole_series():
    times = np.sort(np.random.default_rng(0).random(150))
    values = 0.3 * noise(150) + np.sin(15 * (times - times[30]).clip(0))  # the burn-in shows noise alone
    found = lifmpi.detect(values, times, burn_in=30, family="exponential")
    assert (found.change, found.burn_in) == (False, None) and "does not confirm" in found.warnings[0]
    found = lifmpi.detect(values + 5 * (np.arange(150) >= 90), times, burn_in=30, family="exponential")
    assert (found.change, found.burn_in, found.index) == (True, 30, 90)


def test_a_step_without_noise_is_found():
    found = lifmpi.detect([2] * 40 + [5] * 20)
    assert (found.change, found.index) == (True, 40)
    assert found.shift == pytest.approx(3)


def test_row_order_and_threads_change_no_bit():
    times, order = np.arange(200) // 2, np.random.default_rng(0).permutation(200)
    first, second = lifmpi.detect(SHIFTED, times, threads=1), lifmpi.detect(SHIFTED[order], times[order], threads=2)
    assert first.to_dict() == second.to_dict()
    np.testing.assert_array_equal(first.statistics, second.statistics)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    plain, scaled = lifmpi.detect(SHIFTED), lifmpi.detect(scale * (SHIFTED + 1e4), (np.arange(200) + 1e6) / scale)
    assert scaled.index == plain.index
    assert (scaled.statistic, scaled.shift / scale) == pytest.approx((plain.statistic, plain.shift), rel=1e-3)


def test_missing_values_keep_their_place():
    values = SHIFTED.copy()
    values[[3, 50]] = np.nan
    found = lifmpi.detect(values, **KNOWN)
    assert (found.position, found.index, found.n, found.dropped) == (120, 118, 198, 2)
    assert "go by position" in found.warnings[0]


def test_attributes_are_the_keys_of_the_json():
    found = lifmpi.detect(SHIFTED.tolist(), **KNOWN)
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record.pop("format") == 1 and record["change"] is True
    assert record == {key: getattr(found, key) for key in record}
    assert "falls by" in repr(found)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (3 * SHIFTED, KNOWN, "times the variance"),
        (autoregression(5000, 5) + np.arange(5000) / 1000, KNOWN, "drifts"),
        (autoregression(200, 30) + 5 * (np.arange(200) == 77), {}, "outlier"),
        (autoregression(200, 5) + 9 * (np.arange(200) >= 20), KNOWN, "edge"),
        (SHIFTED, {"burn_in": 10}, "burn-in of 10 points is short"),
    ],
)
def test_doubtful_results_come_with_a_warning(values, options, words):
    assert any(words in warning for warning in lifmpi.detect(values, **options).warnings)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([], {}, "too short"),
        ([1.0], {}, "too short"),
        (SHIFTED[:19], {}, "too short.*20 points.*has 19"),
        (SHIFTED[:9], KNOWN, "too short"),
        (SHIFTED, {"coords": np.arange(200) // 50}, "has 4"),
        (SHIFTED, {"coords": np.arange(199)}, "a row for each"),
        (SHIFTED, {"coords": noise(400).reshape(200, 2)}, "one coordinate"),
        (SHIFTED, {"coords": np.arange(200) // 2, **KNOWN}, "different values at the same site"),
        (SHIFTED.reshape(100, 2), {}, "one column of values"),
        (np.ones(50), {}, "constant"),
        (np.append(SHIFTED, np.inf), {}, "infinite"),
        (np.append(np.ones(30), SHIFTED), {"burn_in": 30}, "burn-in is constant"),
        (SHIFTED, {"burn_in": 5}, "at least 10"),
        (SHIFTED, {"burn_in": 20.5}, "whole number"),
        (SHIFTED, {"burn_in": -1}, "above 0"),
        (SHIFTED, {"burn_in": 0.95}, "shorten the burn-in"),
        (SHIFTED, {"burn_in": 200}, "leaves none"),
        (SHIFTED, {"burn_in": 50, **KNOWN}, "nothing for a burn-in"),
        (SHIFTED, {"false_alarm": 5}, "between 0 and 1"),
        (SHIFTED, {"false_alarm": float("nan")}, "between 0 and 1"),
        (SHIFTED, {"test": "glr"}, "did you mean 'glrt'"),
        (SHIFTED, {"test": "cusum", "mean": "zero"}, "leave out --mean"),
        (SHIFTED, {"mean": "linear"}, "constant, zero"),
        (SHIFTED, {"fix": {"rang": 1}}, "did you mean 'range'"),
        (SHIFTED, {"burnin": 50}, "did you mean 'burn_in'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(values, options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        lifmpi.detect(values, **options)
