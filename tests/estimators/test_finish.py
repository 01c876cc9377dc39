"""Who has the last word: LIF or the likelihood."""

import dataclasses

import dense
import numpy as np
import pytest
from problems import exact_field, loss_for, problem_of

import lifmpi
from lifmpi.estimators.lif import likelihood_check as second_opinion
from lifmpi.estimators.lif import rules, search
from lifmpi.estimators.lif.loss import Loss
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.steps import ModelObjective
from lifmpi.optimise.fisher_scoring import maximise

OPTIONS = {"family": "exponential", "threads": 1}
NAMES = ("variance", "range", "nugget")


@pytest.fixture(scope="module")
def clean():
    return exact_field(False, 0.5, 0.01)


@pytest.fixture(scope="module")
def misfit(clean):
    """The Gaussian family is far too smooth for this field."""
    return lambda **options: lifmpi.estimate(*clean, family="gaussian", threads=1, **options)


def stages(fit):
    return [entry["stage"] for entry in fit._fitted.trace if entry["stage"] != "pilot"]


def gaps(fit, top):
    return [abs(fit.estimates[name] - top.estimates[name]) / top.standard_errors[name] for name in NAMES]


def test_where_the_model_holds_the_estimate_is_that_of_lbfgsb_on_all_bins(clean, monkeypatch):
    searches, rows, descend, at = [], set(), search.descend, Loss.at
    monkeypatch.setattr(search, "descend", lambda *given, **more: searches.append(1) or descend(*given, **more))
    monkeypatch.setattr(
        Loss, "at", lambda loss, *given, **more: rows.add(loss.weighted_rows) or at(loss, *given, **more)
    )
    fit, top = (lifmpi.estimate(*clean, method=method, **OPTIONS) for method in ("lif", "vecchia"))
    assert searches and rows == {fit.n} and set(stages(fit)) == {"lif"} and set(stages(top)) == {"vecchia"}
    assert fit.settings["finished_by"] == "lif" and not fit.settings["safeguarded"] and "by lif alone" in str(fit)
    assert fit.lif_estimates == fit.estimates and fit.converged and not fit.warnings
    assert top.settings["finished_by"] == "likelihood" and top.to_dict()["lif_estimates"] is None
    # Errors that are a tenth larger put the two 0.46 standard errors apart, in the mean square.
    assert max(gaps(fit, top)) < 1.4 and fit.log_likelihood > top.log_likelihood - 2
    assert fit.standard_errors == pytest.approx(top.standard_errors, rel=0.15)


def test_lifs_own_estimate_is_the_top_of_its_loss(clean):
    fit, problem = (
        lifmpi.estimate(*clean, finish="never", **OPTIONS),
        problem_of(*clean, "exponential", mean="constant"),
    )
    pilot = fit_pilot(problem).refined()
    loss, likelihood = loss_for(problem, lifmpi.LIF(), None, 32, fit.settings["neighbours"], is_accurate=True)
    loss.filter_at(likelihood.at(pilot.values, pilot.neighbours))
    top, reached = maximise(ModelObjective(problem, loss.at), pilot.values, 1e-6)  # by scoring, and without L-BFGS-B
    assert reached and fit.objective == pytest.approx(top.objective, abs=0.05)
    assert all(abs(fit.estimates[name] - top.values[name]) < 0.1 * fit.standard_errors[name] for name in NAMES)


def test_always_and_never_share_lifs_estimate(clean, tmp_path):
    never, always = (lifmpi.estimate(*clean, finish=finish, **OPTIONS) for finish in ("never", "always"))
    top = lifmpi.estimate(*clean, method="vecchia", **OPTIONS)
    assert always.lif_estimates == never.estimates != always.estimates and max(gaps(always, top)) < 0.1
    assert always.settings["finished_by"] == "likelihood" and always.settings["safeguarded"]
    assert "finished by the likelihood" in str(always) and f"{never.estimates['range']:.5g}" in str(always)
    assert always.standard_errors == pytest.approx(top.standard_errors, rel=0.1)
    always.save(tmp_path / "fit.h5")
    assert lifmpi.load(tmp_path / "fit.h5").lif_estimates == never.estimates


def test_the_likelihood_finishes_where_it_disagrees(misfit):
    fit, top, alone = misfit(), misfit(method="vecchia"), misfit(finish="never")
    assert fit.converged and fit.settings["finished_by"] == "likelihood" and max(gaps(fit, top)) < 0.5
    assert alone.estimates == fit.lif_estimates and alone.log_likelihood < top.log_likelihood - 25
    assert "the likelihood disagrees" in alone._fitted.warnings_of("misfit")[0]
    assert "the model fits badly" in fit._fitted.warnings_of("misfit")[0]


def test_all_the_data_are_asked_where_the_sample_sees_nothing(misfit, monkeypatch):
    monkeypatch.setattr(second_opinion.LikelihoodCheck, "is_plausible", True)
    monkeypatch.setattr(rules, "LARGER_ERROR", np.inf)
    assert misfit().settings["finished_by"] == "likelihood"


@pytest.mark.parametrize(("degrees", "is_heavy"), [(3, True), (1000, False)])
def test_errors_with_heavy_tails_get_small_bins_and_the_likelihood(clean, degrees, is_heavy):
    coords, values = clean
    noisy = values + np.random.default_rng(0).standard_t(degrees, len(values)) / 2
    assert fit_pilot(problem_of(coords, noisy, "exponential", mean="constant")).has_heavy_tails == is_heavy
    settings = lifmpi.estimate(coords, noisy, **OPTIONS).settings
    # Bins of 32 and then quarters, or of 64 and then halves.
    assert settings["bins"] / len(values) == pytest.approx(
        1 / 32 + 1 / 256 + 1 / 1536 if is_heavy else 3 / 128, rel=0.05
    )
    assert settings["finished_by"] == "likelihood" or not is_heavy


def test_the_errors_of_patchy_data_are_as_wide_as_the_likelihoods(clean):
    """A few spots are thirty times as rough as the rest, so that the model's own errors are far too small."""
    coords, values = clean
    patchy = coords, (values - 5) * np.where(np.sin(15 * coords[:, 0]) * np.sin(13 * coords[:, 1]) > 0.9, 30, 1)
    alone, top = (lifmpi.estimate(*patchy, **one, **OPTIONS) for one in ({"finish": "never"}, {"method": "vecchia"}))
    assert all(alone.standard_errors[name] > 0.8 * top.standard_errors[name] for name in NAMES) and not alone.warnings


def test_the_likelihood_finishes_where_it_is_clearly_more_precise(clean, monkeypatch):
    """Tiny bins at one level hold next to nothing about the range."""
    monkeypatch.setattr(second_opinion.LikelihoodCheck, "is_plausible", True)
    monkeypatch.setattr(rules, "GAP_BY_CHANCE", (np.inf, 0))
    fit, alone = (
        lifmpi.estimate(*clean, binning="spatial", bin_size=8, finish=one, **OPTIONS) for one in ("auto", "never")
    )
    assert fit.settings["finished_by"] == "likelihood" and fit.settings["bins"] == fit.n // 8
    assert alone.standard_errors["range"] > 1.3 * fit.standard_errors["range"]


@pytest.mark.parametrize("options", [{}, {"family": "exponential+gaussian"}, {"regions": 4}], ids=str)
@pytest.mark.parametrize("finish", ["never", "always"])
def test_every_model_obeys(clean, finish, options):
    fit = lifmpi.estimate(*(part[:1500] for part in clean), finish=finish, **OPTIONS | options)
    assert "lif" in stages(fit) and ("safeguard" in stages(fit)) == (finish == "always")
    assert fit.settings["finished_by"] == {"never": "lif", "always": "likelihood"}[finish]
    assert fit.lif_estimates.keys() == fit.estimates.keys() and (
        finish == "always" or fit.lif_estimates == fit.estimates
    )


def test_small_data_are_finished_but_the_papers_filters_only_on_request(clean):
    data = [part[:1500] for part in clean]
    top, fit = (lifmpi.estimate(*data, method=method, **OPTIONS) for method in ("vecchia", "lif"))
    papers, finished = (
        lifmpi.estimate(*data, filter="polynomial", finish=one, **OPTIONS) for one in ("auto", "always")
    )
    assert [one.settings["finished_by"] for one in (fit, papers, finished)] == ["likelihood", "lif", "likelihood"]
    assert papers.settings["binning"] == "spatial" and finished.lif_estimates == papers.estimates
    assert max(gaps(fit, top) + gaps(finished, top)) < 0.1


def test_a_fit_that_lif_cannot_make_says_so(clean):
    coords, values = clean[0][:300], np.column_stack([clean[1][:300], clean[1][300:600]])
    values[::7, 0] = np.nan
    fit = lifmpi.estimate(coords, values, finish="never", **OPTIONS)
    assert fit.lif_estimates is None and fit.settings["finished_by"] == "likelihood" and "likelihood alone" in str(fit)
    assert "gaps" in fit._fitted.warnings_of("no-lif")[0]


def test_a_filter_that_is_made_anew_gives_the_loss_of_one_that_is_kept(clean):
    problem, values = problem_of(*(part[:3000] for part in clean), "exponential"), dict.fromkeys(NAMES, 0.1)
    kept, likelihood = loss_for(problem, lifmpi.LIF(), None, 24, 24)
    anew = Loss.conditional(likelihood.problem, likelihood.patches, kept.plan, 24, is_kept=False)
    for loss in (kept, anew):
        loss.filter_at(likelihood.at(values))
    assert not hasattr(anew.groups.local[0], "coefficients") and anew.at(values).objective == kept.at(values).objective


def test_the_search_ends_where_the_variance_meets_its_bound():
    """Along the ridge of a long range, the profiled variance runs into its bound, and the loss has a kink."""
    coords = np.random.default_rng(0).random((1500, 2))
    y = dense.draw("exponential", {"variance": 30, "range": 10}, coords) + 40 * coords[:, 0]
    problem = problem_of(coords, y - y.mean(), "exponential")
    pilot = fit_pilot(problem)
    bounds = {**pilot.problem.space.bounds, "variance": (1e-3, 0.5 * pilot.values["variance"])}
    problem = dataclasses.replace(pilot.problem, space=dataclasses.replace(pilot.problem.space, bounds=bounds))
    loss = loss_for(problem, lifmpi.LIF(), pilot.values, 12, 12)[0]
    loss.filter_at(pilot)
    start = loss.at({**pilot.values, "range": pilot.values["range"] / 10})
    found, reached = search.maximise_loss(loss, start)
    evaluations = problem.context.journal.computed
    ranges = found.values["range"] * np.geomspace(0.5, 2, 41)
    assert reached and found.objective > max(loss.at({**found.values, "range": one}).objective for one in ranges) - 0.1
    assert evaluations < 45
