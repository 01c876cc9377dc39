"""Totals, and samples of averages over areas, against the dense formulas."""

import numpy as np
import pandas as pd
import pytest
from launch import json_here
from scipy.spatial.distance import cdist

import lifmpi

MODEL = {"variance": 0.8, "range": 0.2, "nugget": 0.4}
GENERATOR = np.random.default_rng(3)
SITES, TARGETS = GENERATOR.random((1200, 2)), GENERATOR.random((600, 2)) * 1.1
FIELD = 1 + lifmpi.simulate(SITES, family="exponential", parameters=MODEL)
WEIGHTS, LABELS = GENERATOR.uniform(1, 3, len(TARGETS)), np.where(TARGETS[:, 0] < 0.4, "west", "east")


def kriged(sites, values, targets, distances=cdist):
    """Return the mean and covariance of ordinary kriging, without the nugget."""

    def between(one, other):
        return MODEL["variance"] * np.exp(-distances(one, other) / MODEL["range"])

    inverse = np.linalg.inv(between(sites, sites) + MODEL["nugget"] * np.eye(len(sites)))
    weights, level = between(targets, sites) @ inverse, inverse.sum(axis=0) @ values / inverse.sum()
    left = 1 - weights.sum(axis=1)
    errors = between(targets, targets) - weights @ between(sites, targets) + np.outer(left, left) / inverse.sum()
    return level + weights @ (values - level), errors


@pytest.mark.parametrize(("count", "transform"), [(150, "none"), (1200, "log")])
def test_totals_have_the_dense_mean_sd_and_interval(count, transform):
    back = np.exp if transform == "log" else np.asarray
    fit = lifmpi.estimate(SITES[:count], back(FIELD[:count]), family="exponential", fix=MODEL, transform=transform)
    mean, errors = kriged(SITES[:count], FIELD[:count], TARGETS)
    errors += MODEL["nugget"] * np.eye(len(mean))
    draws = back(mean[:, None] + np.linalg.cholesky(errors) @ GENERATOR.standard_normal((len(mean), 8000)))
    if transform == "log":
        mean = np.exp(mean + np.diag(errors) / 2)
        errors = np.outer(mean, mean) * np.expm1(errors)
    totals = fit.total(TARGETS, WEIGHTS, LABELS)
    assert [one["group"] for one in totals] == ["east", "west"]
    for one in totals:
        own = WEIGHTS * (one["group"] == LABELS)
        sd = np.sqrt(own @ errors @ own)
        assert one["sd"] == pytest.approx(sd, rel=0.07) and abs(one["mean"] - own @ mean) < 0.2 * sd
        assert [one["lower"], one["upper"]] == pytest.approx(np.quantile(own @ draws, [0.025, 0.975]), abs=0.35 * sd)


def test_targets_at_one_place_share_their_error_but_not_their_nugget():
    fit = lifmpi.estimate(SITES[:100], FIELD[:100], family="exponential", fix=MODEL)
    sd, (total,) = fit.predict(TARGETS[:1]).sd[0], fit.total(TARGETS[:1].repeat(50, axis=0))
    assert total["sd"] == pytest.approx(np.sqrt(50**2 * sd**2 + 50 * MODEL["nugget"]), rel=0.05)


def test_a_calibration_scales_the_spread_and_each_variable_has_its_total():
    values = pd.DataFrame({"a": FIELD[:200], "b": np.exp(FIELD[:200] + GENERATOR.normal(size=200) / 2)})
    fit = lifmpi.estimate(SITES[:200], values, variables=True, family="exponential", transform="none,log")
    plain, guess = fit.total(TARGETS[:80]), fit.predict(TARGETS[:80])
    assert [one["variable"] for one in plain] == ["a", "b"]
    assert [one["mean"] for one in plain] == pytest.approx(guess.mean_observed.sum(axis=0))
    assert "mean and samples of 'b' add up to" in guess.warnings[-1] and "--total" in guess.warnings[-1]
    fit.calibration = {name: {"distances": [1.0], "factors": [2.0]} for name in "ab"}
    assert fit.total(TARGETS[:80])[0]["sd"] == pytest.approx(2 * plain[0]["sd"])


def test_samples_of_averages_have_the_dense_covariance():
    fit = lifmpi.estimate(SITES[:60], FIELD[:60], family="exponential", fix=MODEL)
    guess = fit.grid(0.1, extent=(1, 0, 1.2, 0.1), over="cells", samples=4000)
    fine = (np.indices((40, 20)).reshape(2, -1).T + 0.5) / 200 + [1, 0]
    shares = np.eye(2).repeat(400, axis=1) / 400
    mean, errors = kriged(SITES[:60], FIELD[:60], fine)
    assert guess.samples[0].mean(axis=1) == pytest.approx(shares @ mean, abs=0.06)
    assert np.cov(guess.samples[0]) == pytest.approx(shares @ errors @ shares.T, rel=0.12)


def test_averages_and_totals_at_each_time(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(300) % 5, "D")
    data = pd.DataFrame({"x": SITES[:300, 0], "y": SITES[:300, 1], "day": days, "value": FIELD[:300]})
    fit = lifmpi.estimate(data, value="value", time="day", family="exponential", fix={**MODEL, "time_range": 3})
    assert fit.validate().n  # though no place has a second reading
    times, extent = ["2024-03-02", "2024-03-09"], (0.2, 0.2, 0.6, 0.6)
    points = fit.grid(0.02, extent, times=times).mean.mean(axis=(1, 2))
    cells = fit.grid(0.4, extent, times=times, over="cells")
    districts = geopandas.GeoDataFrame({"name": ["centre"]}, geometry=[shapely.box(*extent)])
    polygons = fit.predict(over=districts, times=times)
    totals = fit.total(weights=1 / 400, by="day", cell_size=0.02, extent=extent, times=times)
    assert [one["group"] for one in totals] == times and [one["mean"] for one in totals] == pytest.approx(points)
    for averages in (cells, polygons):
        assert averages.mean.ravel() == pytest.approx(points, abs=0.05)
        assert averages.sd.ravel() == pytest.approx([np.sqrt(one["sd"] ** 2 - 0.001) for one in totals], rel=0.15)
    polygons.save(tmp_path / "out.gpkg")
    for frame in (polygons.to_frame(), geopandas.read_file(tmp_path / "out.gpkg")):
        assert [str(day)[:10] for day in frame["day"]] == times


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1, 2]}, "an entry for each of the 3 targets"),
        ({"weights": [1, np.nan, 2]}, r"no number for 1 of 3 targets \(row 2\)"),
        ({"by": ["a", None, "b"]}, "no label for 1 of 3 targets"),
        ({"by": "district"}, "no column 'district'"),
    ],
)
def test_bad_weights_and_labels_are_refused(options, words):
    fit = lifmpi.estimate(SITES[:50], FIELD[:50], family="exponential", fix=MODEL)
    with pytest.raises(lifmpi.InputError, match=words):
        fit.total(TARGETS[:3], **options)


def test_the_commands_read_weights_and_labels_and_keep_measured_cells(tmp_path):
    table = pd.DataFrame({"x": SITES[:90, 0], "y": SITES[:90, 1], "value": FIELD[:90], "area": WEIGHTS[:90]})
    table = table.assign(value=table["value"].mask(table.index >= 70), district=["b", "a", "07"] * 30)
    table.to_csv(data := tmp_path / "data.csv", index=False)
    flags, saved = ("--total", "--weights", "area", "--by", "district"), tmp_path / "fit.h5"
    filled = json_here(
        "map", data, "--value", "value", "--family", "exponential", "--fill", "--save-fit", saved, *flags
    )
    fit = lifmpi.load(saved)
    assert json_here("predict", saved, "--at", data, *flags)["totals"] == fit.total(table, "area", "district")
    sums = (
        (table["value"].fillna(fit.predict(table).to_frame()["mean"]) * table["area"]).groupby(table["district"]).sum()
    )
    assert {one["group"]: one["mean"] for one in filled["totals"]} == pytest.approx(sums.to_dict())
