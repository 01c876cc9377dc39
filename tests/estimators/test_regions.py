"""The nonstationary fit, as a user meets it."""

import dense
import numpy as np
import pandas as pd
import pytest
from launch import run_json
from scipy.spatial.distance import cdist
from shared_data import shared_file

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import run_on
from lifmpi.prediction.scores import scores
from lifmpi.system.progress import Clock

LOG_3 = np.log(3)


def field(count, variance_changes=True, range_changes=False, scale=0.03, seed=0, replicates=None):
    """An exponential field, scaled by a standard deviation and warped conformally."""
    generator = np.random.default_rng(seed)
    sites = generator.random((count, 2))
    places = sites @ [1, 1j] - 0.5 - 0.5j
    places = np.exp(LOG_3 * places) / LOG_3 if range_changes else places
    options = {"family": "exponential", "parameters": {"range": scale}, "simulator": "sequential", "threads": 1}
    unit = lifmpi.simulate(np.column_stack([places.real, places.imag]), seed=seed, replicates=replicates, **options)
    values = (unit.T * np.exp(truth(sites, variance_changes, False)[:, 0] / 2)).T
    return sites, values + 0.1 * generator.standard_normal(values.shape)


def truth(sites, variance_changes, range_changes, scale=0.03):
    x, y = (sites - 0.5).T
    return np.column_stack([LOG_3 * np.sin(np.pi * y) * variance_changes, np.log(scale) - LOG_3 * x * range_changes])


def fit(sites, values, **options):
    return lifmpi.estimate(sites, values, **{"family": "exponential", "regions": 9, "threads": 1, **options})


def column(result, name):
    return np.array([region["estimates"][name] for region in result.regions])


def centres(result):
    return np.array([region["centre"] for region in result.regions])


@pytest.fixture(scope="module")
def small():
    return field(1500, scale=0.06)


@pytest.mark.parametrize("changes", [(True, False), (False, True), (False, False)])
def test_known_maps_are_recovered(changes):
    result = fit(*field(20_000, *changes, scale=0.015), regions=25)
    logs = np.log([column(result, "variance"), column(result, "range")]).T
    errors = logs - truth(centres(result), *changes, scale=0.015)
    assert result.converged and not result.settings["safeguarded"]
    # A flat map would miss by 0.78 in the variance and by 0.32 in the range.
    assert (np.sqrt((errors**2).mean(axis=0)) < 0.15).all()
    assert any(changes) or (logs.std(axis=0) < 0.05).all()


def test_result_describes_every_region(small):
    result = fit(*small, regions=7, family="matern")
    assert sorted({region["n"] for region in result.regions}) == [214, 215]
    np.testing.assert_allclose(np.average(centres(result), 0, [one["n"] for one in result.regions]), small[0].mean(0))
    for name in ("variance", "range", "microergodic", "practical_range"):
        assert np.exp(np.log(column(result, name)).mean()) == pytest.approx(result.estimates[name])
    for name in ("smoothness", "nugget"):
        assert set(column(result, name)) == {result.estimates[name]}


@pytest.mark.parametrize("options", [{"regions": 1}, {"penalty": 1e9}])
def test_one_model_everywhere_agrees_with_the_likelihood(options):
    sites, values = field(3000, False, scale=0.06)
    result = fit(sites, values, **options)
    plain = lifmpi.estimate(sites, values, family="exponential", method="vecchia", threads=1)
    assert np.ptp(np.log(column(result, "variance"))) < 1e-5
    for name in ("variance", "range", "nugget"):
        assert abs(result.estimates[name] - plain.estimates[name]) < plain.standard_errors[name]
        own, expected = (one.standard_errors[name] for one in (result, plain))
        assert own == pytest.approx(expected, rel=0.3)  # LIF's range differs by chance, and the errors grow with it


def test_penalty_flattens_the_map(small):
    fits = [fit(*small, penalty=penalty) for penalty in (0, 10, 1000)]
    assert (np.diff([np.log(column(one, "microergodic")).std() for one in fits]) < 0).all()
    assert (np.diff([one.settings["effective_parameters"] for one in fits]) < 0).all()
    assert fits[1].settings["variance_penalty"] == fits[1].settings["range_penalty"] == 10


@pytest.mark.parametrize(("fixed", "free"), [("variance", "range"), ("range", "variance")])
def test_what_is_fixed_does_not_vary(small, fixed, free):
    value = {"variance": 1.0, "range": 0.06}[fixed]
    result = fit(*small, fix={fixed: value})
    assert set(column(result, fixed)) == {value}
    assert np.ptp(np.log(column(result, free))) > 1


def test_bounds_hold_in_every_region(small):
    result = fit(*small, fix={"range": 0.06}, bounds={"variance": (0.8, 1.5)})
    assert (column(result, "variance").min(), column(result, "variance").max()) == (0.8, 1.5)
    assert result.converged
    assert any("variance is on a bound in" in warning for warning in result.warnings)


def test_rotated_ranges_keep_their_ratio(small):
    cos, sin = np.cos(np.radians(120)), np.sin(np.radians(120))
    result = fit(small[0] * [3, 1] @ [[cos, sin], [-sin, cos]], small[1], anisotropy="rotated")
    ratios = column(result, "range_1") / column(result, "range_2")
    np.testing.assert_allclose(ratios, result.estimates["range_1"] / result.estimates["range_2"])
    assert ratios[0] == pytest.approx(3, rel=0.25)
    assert set(column(result, "angle")) == {result.estimates["angle"]}
    assert result.estimates["angle"] == pytest.approx(120, abs=6)


@pytest.mark.parametrize("west", [-180, 0])
def test_centres_on_the_sphere_lie_among_their_sites(small, west):
    """The sites straddle the meridian at which their longitudes jump."""
    longitudes = (20 * small[0][:, 0] - 10) % 360 + west
    found = centres(fit(np.column_stack([longitudes, 10 * small[0][:, 1]]), small[1], lonlat=True, regions=6))
    assert (np.abs(found[:, 0] - west - 180) > 170).all()
    assert ((west <= found[:, 0]) & (found[:, 0] < west + 360) & (found[:, 1] > 0) & (found[:, 1] < 10)).all()


def test_units_do_not_matter(small):
    plain, scaled = fit(*small), fit(small[0] * 1000 + 5e6, small[1] * 1e-9)
    np.testing.assert_allclose(column(scaled, "variance") * 1e18, column(plain, "variance"), rtol=1e-3)
    np.testing.assert_allclose(column(scaled, "range") / 1000, column(plain, "range"), rtol=1e-3)


def test_uneven_noise_is_not_taken_for_correlation():
    generator = np.random.default_rng(1)
    sites = generator.random((1500, 2))
    result = fit(sites, generator.standard_normal(1500) * 3 ** sites[:, 0])
    assert any("no spatial correlation" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"regions": 76}, "at most 75"),
        ({"filter": "polynomial"}, "conditional filter"),
        ({"bins": 4}, "leave out --bins"),
        ({"overlap": 0.5}, "--overlap"),
        ({"binning": "uniform"}, "--binning"),
        ({"bin_weights": "inverse-size"}, "--bin-weights"),
        ({"bin_size": 5000}, "--bin-size must be at most"),
        ({"penalty": 1e10}, "--penalty must be at most"),
        ({"fix": {"variance": 1, "range": 1}}, "nothing can vary"),
        ({"vary": "smoothness"}, "parameter to vary"),
        ({"vary": []}, "parameter to vary"),
        ({"regions": "many"}, "whole number"),
        ({"vary": "nugget", "fix": {"nugget": 0.1}}, "nugget is fixed"),
        ({"anisotropy": "axes", "bounds": {"range_2": (0.1, 1)}}, "bound range_1"),
    ],
)
def test_refusals(small, options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        fit(*small, **options)


def test_same_bits_for_any_team_and_order_of_rows(small, tmp_path):
    rows = np.random.default_rng(2).permutation(1500)
    path = tmp_path / "field.csv"
    np.savetxt(path, np.column_stack(small)[rows], "%.17g", ",", header="x,y,value", comments="")
    found = run_json("fit", path, "--family", "exponential", "--regions", 9, "--threads", 2, ranks=2)
    expected = fit(*small).to_dict()
    for key in ("regions", "estimates", "standard_errors", "objective", "log_likelihood", "settings"):
        assert found[key] == expected[key]


def test_interrupted_fit_resumes_to_the_same_bits(small):
    request = FitRequest(lifmpi.LIF(regions=9), "exponential", "none", "constant", None, None, None, 0)

    def run(journal):
        observations = check_observations(*small)
        return run_on(None, 1, lambda team: fit_observations(team, observations, request, journal, Clock("read")))

    entries = {}
    whole = run(Journal(save=entries.update))
    journal = Journal(dict(list(entries.items())[:-6]))
    assert run(journal).regions == whole.regions
    assert journal.computed == 6


def test_a_compact_family_kriges_each_target_with_its_own_model(small, tmp_path):
    (sites, values), targets = small, np.array([[0.3, 0.1], [0.7, 0.9]])
    result = fit(sites, values, family="spherical", mean="zero")
    result.save(tmp_path / "fit.h5")
    guess = lifmpi.load(tmp_path / "fit.h5").predict(targets, neighbours=100, parameters=True, threads=1)
    assert (
        "vary" not in result.settings and np.ptp(np.log(guess.parameters["variance"] / guess.parameters["range"])) > 1
    )
    for at, target in enumerate(targets):
        near, own = (
            np.argsort(cdist([target], sites)[0])[:100],
            {name: one[at] for name, one in guess.parameters.items()},
        )
        places = np.vstack([target, sites[near]])
        whole = own["variance"] * dense.correlation("spherical", cdist(places, places) / own["range"])
        weights = np.linalg.solve(whole[1:, 1:] + own["nugget"] * np.eye(100), whole[0, 1:])
        assert guess.mean[at] == pytest.approx(weights @ values[near], abs=1e-6)
        assert guess.sd[at] == pytest.approx(np.sqrt(whole[0, 0] - weights @ whole[0, 1:]), rel=1e-6)


def turning(count, seed=0):
    """A field whose longer range lies along x in the south and along y in the north, with more noise in the east."""
    generator = np.random.default_rng(seed)
    sites, options = generator.random((count, 2)), {"family": "exponential", "parameters": {"range": 0.1}, "threads": 1}
    south, north = (lifmpi.simulate(sites * scales, seed=at, **options) for at, scales in enumerate(([1, 4], [4, 1])))
    noise = np.where(sites[:, 0] < 0.5, 0.05, 0.6) * generator.standard_normal(count)
    return sites, np.where(sites[:, 1] < 0.5, south, north) + noise


@pytest.mark.parametrize("options", [{"regions": 36, "vary": ["nugget", "anisotropy"]}, {"anisotropy": "rotated"}])
def test_a_turning_ellipse_and_a_changing_nugget_are_recovered(options):
    result = fit(*turning(8000), **{"regions": "auto", **options})
    corners = [[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]]
    local = result.predict(corners, parameters=True, threads=1).parameters
    assert result.converged and {"anisotropy", "nugget"} <= set(result.settings["vary"].split(","))
    assert (np.cos(2 * np.radians(local["angle"] - [0, 0, 90, 90])) > 0.8).all()
    assert (local["range_1"] > 2 * local["range_2"]).all()
    assert (local["nugget"][::2] < 0.08).all() and local["nugget"][1::2] == pytest.approx(0.36, abs=0.15)


def test_auto_takes_no_regions_where_nothing_changes():
    """The test for a change errs once in 400 times, so three of four fields must pass it."""
    fields = [field(1000, False, scale=0.06, seed=seed) for seed in range(4)]
    fits = [fit(*one, regions="auto") for one in fields]
    plain = [
        one.regions is None and one.estimates == fit(*data, regions=None).estimates
        for one, data in zip(fits, fields, strict=True)
    ]
    assert sum(plain) >= 3


def test_the_choice_of_model_takes_regions_and_is_then_right_everywhere():
    coords = np.random.default_rng(8).random((7000, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.03}) * np.exp(3 * coords[:, 0])
    result = lifmpi.map(coords[:3000], values[:3000], at=coords[3000:], threads=1)
    assert result.fit.selection[-1]["chosen"] and result.fit.selection[-1]["regions"] == len(result.fit.regions)
    covered, thirds = (
        np.abs(result.mean - values[3000:]) < 1.96 * result.sd_observed,
        (3 * coords[3000:, 0]).astype(int),
    )
    assert np.bincount(thirds, covered) / np.bincount(thirds) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("axes", [[0, 1], [1, 0]])
@pytest.mark.parametrize("seed", range(2))
def test_regions_are_tried_whichever_way_the_quick_fit_names_its_ranges(seed, axes):
    coords = np.random.default_rng(seed).random((500, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.1}) * np.exp(4 * coords[:, 0])
    held = {"anisotropy": "rotated", "mean": "constant", "regression": "gls", "transform": "none"}
    assert "regions" in lifmpi.estimate(coords[:, axes], values, family="auto", threads=1, **held).selection[-1]


def test_regions_know_where_a_drifting_field_is_calm():
    coords = np.random.default_rng(8).random((3000, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.03}) * np.exp(3 * coords[:, 0])
    plain, regional = (
        fit(coords[:2000], values[:2000], regions=regions).predict(coords[2000:]).score(values[2000:])
        for regions in (None, 16)
    )
    assert regional["crps"] < 0.95 * plain["crps"] and regional["coverage"] == pytest.approx(0.95, abs=0.025)


def test_regions_predict_canopy_height_better():
    rows = pd.read_csv(shared_file("bcef.csv.gz")).sample(40_000, random_state=0)
    train, test, crps = rows[:30_000], rows[30_000:], []
    for regions in (None, 64):
        result = fit(train[["x", "y"]], train["FCH"], covariates=train[["PTC"]], regions=regions)
        guess = result.predict(test[["x", "y"]], test[["PTC"]], threads=1)
        crps.append(scores(test["FCH"].to_numpy(), guess.mean, guess.sd_observed)["crps"])
        assert result.converged
    assert crps[1] < crps[0]


def test_vecchia_with_regions_finds_a_variance_that_drifts():
    coords = np.random.default_rng(8).random((4000, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.03}) * np.exp(coords[:, 0])
    options = {"family": "exponential", "fix": {"nugget": 0}, "regions": 16, "penalty": 5.0}
    fit = lifmpi.estimate(coords, values, method="vecchia", **options)
    east, logs = np.array([(one["centre"][0], np.log(one["estimates"]["microergodic"])) for one in fit.regions]).T
    assert fit.converged and np.abs(logs - 2 * east + np.log(0.03)).max() < 0.3  # three standard errors for 250 sites
    assert fit.objective == fit.log_likelihood and fit.settings["neighbours"] == 30 and "filter" not in fit.settings
    # In one region it is the stationary fit.
    one, plain = (
        lifmpi.estimate(coords, values, method="vecchia", **{**options, **given})
        for given in ({"regions": 1}, {"regions": None, "penalty": None})
    )
    assert one.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.1)
    assert fit.log_likelihood > plain.log_likelihood + 200
