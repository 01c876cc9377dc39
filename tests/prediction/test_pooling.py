"""Where 30 neighbours are too few, against kriging from all observations."""

import dense
import numpy as np
import pytest

import lifmpi

GENERATOR = np.random.default_rng(0)
SITES, TARGETS = GENERATOR.random((2000, 2)), GENERATOR.random((200, 2))
CROWDS = np.repeat(SITES[:20], 100, axis=0) + 1e-3 * GENERATOR.normal(size=(2000, 2))


@pytest.mark.parametrize(
    ("family", "given", "coords", "noise_sd"),
    [
        ("exponential", {"range": 0.5, "nugget": 9}, SITES, np.zeros(2000)),
        ("matern", {"range": 0.2, "smoothness": 1.5, "nugget": 2}, SITES, np.zeros(2000)),
        ("exponential", {"range": 0.2, "nugget": 0}, SITES, np.where(np.arange(2000) < 40, 0.05, 10)),
        ("exponential", {"range": 0.2, "nugget": 0.25}, CROWDS, np.zeros(2000)),
    ],
    ids=["noise", "smooth and noisy", "a few precise sensors", "crowded stations"],
)
def test_the_error_is_within_five_percent_of_dense_krigings_and_is_the_one_claimed(family, given, coords, noise_sd):
    values = {"variance": 1, **given}
    matrix = dense.covariance(family, values, coords) + np.diag(noise_sd**2)
    cross = dense.covariance(family, values, coords, TARGETS)
    best = np.linalg.solve(matrix, cross)
    y = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=(2000, 100))
    fit = lifmpi.estimate(coords, y, family=family, fix=values, noise_sd=noise_sd, mean="zero", method="vecchia")
    least = np.mean(1 - (cross * best).sum(axis=0))

    # The error of any predictor is dense kriging's plus its own distance from that.
    def error(guess):
        return np.sqrt(least + np.mean((guess.mean - best.T @ y) ** 2))

    guess = fit.predict(TARGETS)
    assert error(guess) < 1.05 * np.sqrt(least)
    assert coords is CROWDS or error(fit.predict(TARGETS, neighbours=30)) > 1.05 * np.sqrt(least)
    assert np.sqrt(np.mean(guess.sd**2)) == pytest.approx(error(guess), rel=0.06)


def test_samples_of_other_data_or_other_targets_are_independent_unless_a_seed_is_given():
    model = {"variance": 1, "range": 0.02, "nugget": 0}
    one, other = (lifmpi.estimate(SITES[:50], values, family="exponential", fix=model) for values in SITES[50:100].T)

    def errors(fit, targets=TARGETS, **seed):
        guess = fit.predict(targets, samples=10, **seed)
        return ((guess.samples - guess.mean[:, None]) / guess.sd[:, None]).ravel()

    assert (errors(one) == errors(one)).all()
    assert abs(np.corrcoef(errors(one), errors(other))[0, 1]) < 0.15
    assert abs(np.corrcoef(errors(one, TARGETS + 5), errors(one, TARGETS + 7))[0, 1]) < 0.15
    assert np.corrcoef(errors(one, seed=0), errors(other, seed=0))[0, 1] > 0.99
