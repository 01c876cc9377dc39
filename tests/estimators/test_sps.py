"""`--method sps` as a user meets it."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from launch import run_json
from problems import problem_of
from scipy import optimize
from shared_data import shared_file

import lifmpi
from lifmpi.estimators.sps import admm
from lifmpi.estimators.sps import sps_fit as sps
from lifmpi.estimators.sps.partition import partition
from lifmpi.optimise.journal import Journal
from lifmpi.system.errors import Stopped

TRUTH = {"variance": 2.0, "range": 0.08, "nugget": 0.5}


def field(count, replicates=None, family="exponential", truth=TRUTH):
    coords = np.random.default_rng(count).random((count, 2))
    return coords, dense.draw(family, truth, coords, replicates=replicates)


def fit_of(coords, values, **options):
    return lifmpi.estimate(coords, values, **{"method": "sps", "family": "exponential", "threads": 1, **options})


def parameters(estimates, names=TRUTH):
    return [estimates[name] for name in names]


def test_the_fit_is_least_squares_on_the_inverse_of_the_precision_matrix():
    coords, values = field(60, 4)
    cover, noise_sd = np.random.default_rng(2).random((2, 60))
    values = values + 5 + 3 * cover[:, None]
    fit = fit_of(coords, values, covariates=cover, noise_sd=noise_sd / 4, penalty=0.3)

    design = np.column_stack([np.ones(60), cover])
    coefficients = np.linalg.lstsq(design, values.mean(axis=1))[0]
    errors = values - (design @ coefficients)[:, None]
    precision = admm.solve(errors, 0.3 * np.mean(errors**2) * admm.distance_weights(coords), 1e-8, 5000).precision
    target = np.linalg.inv(precision) - np.diag(noise_sd / 4) ** 2
    best = optimize.least_squares(
        lambda x: (target - dense.covariance("exponential", dict(zip(TRUTH, x, strict=True)), coords)).ravel(),
        parameters(TRUTH),
        bounds=(0, np.inf),
    )
    # The fit stops ADMM at its usual tolerance.
    assert parameters(fit.estimates) == pytest.approx(best.x, rel=5e-3, abs=2e-3)
    assert fit.converged and fit.objective == pytest.approx(2 * best.cost, rel=0.01)
    assert [entry["estimate"] for entry in fit.coefficients.values()] == pytest.approx(coefficients)
    assert set(fit.standard_errors.values()) == set(fit.intervals.values()) == {None}
    assert fit.coefficients["intercept"]["standard_error"] is None


@pytest.mark.parametrize("blocking", ["spatial", "random"])
def test_many_replicates_give_the_truth(blocking):
    truth = {"variance": 2.0, "range_1": 0.12, "range_2": 0.04, "angle": 120.0, "smoothness": 1.0, "nugget": 0.5}
    fit = fit_of(
        *field(300, 2000, "matern", truth),
        family="matern",
        anisotropy="rotated",
        blocks=3,
        blocking=blocking,
        penalty=0.01,
    )
    assert fit.converged and not fit.warnings
    assert parameters(fit.estimates, truth) == pytest.approx(parameters(truth, truth), rel=0.1)


def test_units_and_the_order_of_rows_do_not_matter():
    coords, values = field(200, 2)
    options, shuffle = {"blocks": 3, "blocking": "random"}, np.random.default_rng(0).permutation(200)
    fit = fit_of(coords, values, **options)
    assert fit_of(coords[shuffle], values[shuffle], **options).estimates == fit.estimates
    assert fit_of(coords, values, seed=1, **options).estimates != fit.estimates
    scaled = fit_of(coords * 1e4 + 5e6, values * 1e-9, **options).estimates
    # ADMM works in single precision.
    assert np.divide(parameters(scaled), [1e-18, 1e4, 1e-18]) == pytest.approx(parameters(fit.estimates), rel=1e-5)


@pytest.mark.parametrize("flags", [("--blocks", 5, "--blocking", "random"), ("--regions", 2)])
def test_ranks_and_threads_give_the_same_bits(tmp_path, flags):
    path = tmp_path / "field.csv"
    np.savetxt(path, np.column_stack(field(403)), delimiter=",", header="x,y,value", comments="")
    command = ("fit", path, "--method", "sps", "--family", "exponential", *flags)
    alone, shared = run_json(*command, "--threads", 2), run_json(*command, "--threads", 1, ranks=3)
    assert shared["ranks"] == 3
    for key in ("estimates", "objective", "regions"):
        assert shared.get(key) == alone.get(key)


def test_fixed_values_and_bounds_hold():
    coords, values = field(80, 10)
    fit = fit_of(coords, values, fix={"nugget": 0.25}, bounds={"range": (0.2, 0.3)})
    assert fit.converged and (fit.estimates["nugget"], fit.estimates["range"]) == (0.25, 0.2)
    evaluated = fit_of(coords, values, fix=TRUTH)
    assert parameters(evaluated.estimates) == parameters(TRUTH) and evaluated.evaluations == 1
    assert evaluated.objective > fit_of(coords, values).objective


def test_regions_find_their_own_parameters_and_prediction_follows():
    coords = np.random.default_rng(0).random((240, 2))
    coords[120:, 0] += 1
    truths = [{"variance": 1.0, "range": 0.05, "nugget": 0.3}, {"variance": 9.0, "range": 0.2, "nugget": 1.0}]
    # These replicates have exactly the true covariance, which leaves only the penalty's bias.
    roots = [np.linalg.cholesky(dense.covariance("exponential", truths[at], coords[120 * at :][:120])) for at in (0, 1)]
    fit = fit_of(coords, np.vstack(roots) * np.sqrt(120), mean="zero", regions=2, penalty=0.001)
    for region, truth, own in zip(fit.regions, truths, np.split(coords, 2), strict=True):
        assert region["n"] == 120 and region["centre"] == pytest.approx(own.mean(axis=0))
        assert parameters(region["estimates"]) == pytest.approx(parameters(truth), rel=0.01)
    left, right = np.ravel(fit.predict([[-3, 0.5], [5, 0.5]]).sd)
    assert [left, right] == pytest.approx([1, 3], rel=0.01)


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        (lifmpi.SPS(), [420] * 5),
        (lifmpi.SPS(blocks=4, blocking="random"), [525] * 4),
        (lifmpi.SPS(regions=3), [700] * 3),
        (lifmpi.SPS(regions=2), [350] * 6),
    ],
)
def test_blocks_hold_every_site_once(settings, sizes):
    data = np.random.default_rng(0).random((2100, 3))
    blocks = sum(partition(problem_of(data[:, :2], data[:, 2], "exponential"), settings), [])
    assert [len(sites) for sites in blocks] == sizes
    assert np.array_equal(np.sort(np.concatenate(blocks)), np.arange(2100))


def test_a_stopped_fit_resumes_to_the_same_result():
    def run(journal):
        problem = problem_of(*field(100, 3), "exponential")
        problem = replace(problem, context=replace(problem.context, journal=journal))
        return sps.fit(problem, lifmpi.SPS(blocks=6)).values

    saved = {}
    with pytest.raises(Stopped):
        run(Journal(save=saved.update, should_stop=lambda: len(saved) > 5))
    resumed = Journal(saved)
    assert run(resumed) == run(Journal()) and resumed.recalled == 6


def test_repeated_sites_and_a_constant_block_fit():
    coords, values = field(120)
    coords[:30] = coords[30:60]
    fit = fit_of(coords, np.where(coords[:, 0] < 0.7, 0.0, values), mean="zero", blocks=4)
    assert fit.converged and np.isfinite(parameters(fit.estimates)).all() and fit.estimates["nugget"] > 0


def test_noise_is_called_noise():
    data = np.random.default_rng(3).normal(size=(200, 3))
    assert any("no spatial correlation" in warning for warning in fit_of(data[:, :2], data[:, 2]).warnings)


def test_an_estimate_that_would_predict_badly_gets_a_warning():
    coords, values = field(200, truth={"variance": 1.0, "range": 0.3, "nugget": 0.0})
    assert any("--method lif" in warning for warning in fit_of(coords, values, penalty=30).warnings)


def test_admm_that_is_cut_short_is_not_called_converged(monkeypatch):
    solve = admm.solve
    monkeypatch.setattr(admm, "solve", lambda *arguments: solve(*arguments, most_iterations=2))
    fit = fit_of(*field(60), blocks=2)
    assert not fit.converged and any("2 of the 2 blocks" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (100, {"blocks": 21}, "--blocks must be at most 20"),
        (100, {"regions": 6}, "--regions must be at most 5"),
        (100, {"penalty": 1e7}, "--penalty must be from"),
        (5000, {"blocks": 1}, "give --blocks 2 or more"),
        (40_000, {"blocks": 10}, "limit of work.*--method lif"),
    ],
)
def test_what_is_out_of_reach_is_refused(count, options, message):
    data = np.random.default_rng(0).random((count, 3))
    with pytest.raises(lifmpi.InputError, match=message):
        fit_of(data[:, :2], data[:, 2], **options)


@pytest.mark.parametrize("is_real", [False, True])
def test_held_out_values_are_predicted_nearly_as_well_as_by_the_likelihood(is_real):
    if is_real:
        table = np.genfromtxt(shared_file("sic97.csv"), delimiter=",", names=True)
        coords, rain, held = np.column_stack([table["X"], table["Y"]]), table["rainfall"], table["observed"] == 1
    else:
        coords, held = np.random.default_rng(0).random((300, 2)), np.arange(300) < 100
        rain = lifmpi.simulate(coords, family="exponential", parameters={"nugget": 0.1})
    errors = [
        np.sqrt(
            np.mean((fit_of(coords[~held], rain[~held], method=method).predict(coords[held]).mean - rain[held]) ** 2)
        )
        for method in ("sps", "vecchia")
    ]
    assert errors[0] < 1.15 * errors[1]
