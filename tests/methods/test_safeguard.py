"""The rounds of LIF on data that lead them astray, with too many sites for the likelihood to be asked anyway."""

import numpy as np
import pytest
from problems import loss_for, problem_of

import lifmpi
from lifmpi.inference.ascent import maximise
from lifmpi.inference.pilot import fit_pilot
from lifmpi.methods.lif.optimiser import maximise_loss
from lifmpi.methods.lif.rounds import run_rounds

COORDS = np.random.default_rng(0).random((8000, 2))
OPTIONS = {"family": "exponential", "threads": 1}


@pytest.fixture(scope="module")
def clean():
    return lifmpi.simulate(COORDS, parameters={"range": 0.05, "nugget": 0.05}, **OPTIONS)


@pytest.fixture(scope="module")
def patchy(clean):
    """A few spots are thirty times as rough as the rest, and their squares rule the loss."""
    return clean * np.where(np.sin(15 * COORDS[:, 0]) * np.sin(13 * COORDS[:, 1]) > 0.9, 30, 1)


def test_where_the_model_holds_the_estimate_is_the_lif_optimum(clean):
    fit = lifmpi.estimate(COORDS, clean, **OPTIONS)
    assert not fit.settings["safeguarded"] and {entry["stage"] for entry in fit._fitted.trace} == {"pilot", "lif"}


def test_a_step_that_lowers_the_likelihood_is_refused(patchy):
    problem = problem_of(COORDS, patchy, "exponential", mean="constant")
    pilot = fit_pilot(problem).values
    loss, likelihood, _ = loss_for(problem, lifmpi.LIF(), pilot, 20, 12)
    top = maximise(likelihood.objective("vecchia"), pilot, 1e-3)[0]
    rounds = run_rounds(loss, likelihood, top.values, 20)
    assert likelihood.at(rounds.optimum.values).height < top.height - 1  # twice what is allowed
    assert not rounds.converged and rounds.accepted.height >= top.height


def test_the_likelihood_then_takes_the_last_steps(patchy):
    fit, best = (lifmpi.estimate(COORDS, patchy, method=method, **OPTIONS) for method in ("lif", "vecchia"))
    assert fit.converged and fit.settings["safeguarded"]
    assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=0.25)  # twice the safeguard's tolerance
    assert all(fit.standard_errors[name] > 0.9 * best.standard_errors[name] for name in ("variance", "range"))


def test_a_loss_that_leads_far_from_the_likelihood_gets_a_warning():
    coords = np.random.default_rng(1).random((20_000, 2))
    scales = {"range.1": 0.02, "range.2": 0.2, "variance.2": 2, "nugget": 0.05}
    fit = lifmpi.estimate(coords, lifmpi.simulate(coords, family="exponential+gaussian", parameters=scales), **OPTIONS)
    assert fit.settings["safeguarded"] and fit._fitted.warnings_of("misfit")


def test_the_loss_is_an_objective_for_either_optimiser(clean):
    problem, start = problem_of(COORDS, clean, "exponential"), {"variance": 2.0, "range": 0.02, "nugget": 0.2}
    loss, likelihood, _ = loss_for(problem, lifmpi.LIF(), start, 12, 12)
    loss.filter_at(likelihood.at(start))
    (scored, reached), (searched, _) = maximise(loss, start, 1e-6), maximise_loss(loss, start, 1e-3)
    assert reached and scored.values == pytest.approx(searched.values, rel=1e-3)
