"""The LIF objective and its gradient against the paper's formula in dense NumPy."""

import dense
import numpy as np
import pytest
from problems import bins_of, dense_loss, loss_for, problem_of

import lifmpi
from lifmpi.estimators.lif.bins import _most_stripes, plan_bins, plan_levels
from lifmpi.parallel.assignment import assign

GRID = np.indices((13, 12)).reshape(2, -1).T / 12.0
SCATTERED = np.random.default_rng(0).random((156, 3))


def dense_objective(problem, loss, values):
    order, observations = problem.store.tree.order, problem.data.observations
    points = dense.on_sphere(observations.coords) if observations.lonlat else observations.coords
    matrix = dense.covariance(problem.model.family, values, points[order], dim=problem.model.dim)
    if observations.noise_sd is not None:
        matrix += np.diag(observations.noise_sd[order] ** 2)
    return dense_loss(loss, matrix, observations.values[order])


def check_against_dense(coords, family, geometry, settings, anisotropy="none", replicates=1, is_accurate=False, **data):
    y = np.random.default_rng(1).normal(size=(len(coords), replicates))
    values = geometry if "+" in family else {"variance": 1.5, **geometry, **dense.FAMILIES[family], "nugget": 0.1}
    problem = problem_of(coords, y, family, anisotropy, **data)
    loss, likelihood = loss_for(problem, settings, values, 7, 5, is_accurate)
    loss.filter_at(likelihood.at({**values, "nugget": 0.3}))
    point = loss.at(values, profile=False)
    # The table is good to 1e-9 of the variance, and a filter's rows can amplify that a hundredfold.
    assert point.objective == pytest.approx(dense_objective(problem, loss, values), rel=1e-7)
    for name, slope in zip(problem.space.free, point.gradient, strict=True):
        trials = [{**values, name: problem.space.moved(values, [step], [name])[name]} for step in (1e-5, -1e-5)]
        above, below = (dense_objective(problem, loss, trial) for trial in trials)
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5, abs=1e-6 * np.abs(point.gradient).max())


@pytest.mark.parametrize("binning", ["spatial", "rectangular", "uniform", "nonuniform"])
@pytest.mark.parametrize("filter", ["conditional", "polynomial", "laplacian", "none"])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_every_family_filter_and_binning(family, filter, binning):
    coords = GRID if filter == "laplacian" else SCATTERED[:, :2]
    check_against_dense(coords, family, {"range": 0.2}, lifmpi.LIF(filter=filter, binning=binning, bins=2))


@pytest.mark.parametrize(
    ("filter", "is_accurate"), [("conditional", True), ("conditional", False), ("polynomial", False)]
)
@pytest.mark.parametrize(("count", "size"), [(156, 16), (156, 11), (700, None), (700, 8), (1300, 400)])
def test_bins_in_levels(count, size, filter, is_accurate):
    coords, settings = (
        np.random.default_rng(4).random((count, 2)),
        lifmpi.LIF(filter=filter, binning="levels", bin_size=size),
    )
    check_against_dense(coords, "exponential", {"range": 0.1}, settings, is_accurate=is_accurate)


@pytest.mark.parametrize(("count", "size"), [(40, None), (3000, 8), (9000, None), (9000, 50)])
@pytest.mark.parametrize("is_accurate", [False, True])
def test_each_level_parts_the_earliest_rows_of_the_last_into_compact_bins(count, size, is_accurate):
    problem = problem_of(np.random.default_rng(5).random((count, 2)), np.arange(float(count)), "exponential")
    loss, tree = loss_for(problem, lifmpi.LIF(bin_size=size), None, 4, 4, is_accurate)[0], problem.store.tree
    bins, levels = [sites for _, sites in bins_of(loss)], len(plan_levels(count, is_accurate, size).sizes)
    wanted = sum(tree.priority < (0.5 if is_accurate else 0.25) ** level for level in range(levels))
    assert np.array_equal(np.bincount(np.concatenate(bins)), wanted) and loss.plan.bins == len(bins)
    assert loss.plan.weighted_rows == count and loss.is_white
    # Compact bins cover the square about once at each level, and the last level is one bin or two.
    assert sum(np.ptp(tree.points[sites], axis=0).prod() for sites in bins) < 1.1 * levels
    assert (wanted == levels).sum() < 2.5 * (size or 128)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bins": 1},
        {"bin_size": 1},
        {"bin_size": 9, "bin_weights": "inverse-size"},
        {"bins": 4, "binning": "rectangular", "overlap": 0.5, "bin_weights": "inverse-size"},
        {"bins": 3, "binning": "uniform", "overlap": 0.3},
        {"bins": [range(100), [3, 150, 7], []], "bin_weights": [0.5, 2, 1]},
    ],
    ids=str,
)
def test_bins_of_every_size_overlap_and_weight(options):
    check_against_dense(SCATTERED[:, :2], "exponential", {"range": 0.2}, lifmpi.LIF(filter="polynomial", **options))


@pytest.mark.parametrize(
    ("dim", "anisotropy", "geometry"),
    [
        (1, "none", {"range": 0.05}),
        (3, "none", {"range": 0.3}),
        (2, "axes", {"range_1": 0.1, "range_2": 0.3}),
        (3, "axes", {"range_1": 0.1, "range_2": 0.3, "range_3": 0.5}),
        (2, "rotated", {"range_1": 0.3, "range_2": 0.1, "angle": 125.0}),
    ],
)
def test_every_geometry_with_replicates_and_known_noise(dim, anisotropy, geometry):
    noise_sd = np.linspace(0.1, 0.5, len(SCATTERED))
    check_against_dense(
        SCATTERED[:, :dim], "matern", geometry, lifmpi.LIF(bin_size=32), anisotropy, 3, noise_sd=noise_sd
    )


@pytest.mark.parametrize("filter", ["conditional", "polynomial", "none"])
@pytest.mark.parametrize(("family", "anisotropy", "values"), dense.NESTED)
def test_nested_models(family, anisotropy, values, filter):
    settings, noise_sd = lifmpi.LIF(filter=filter, bins=2), np.linspace(0.1, 0.5, len(SCATTERED))
    check_against_dense(SCATTERED[:, :2], family, values, settings, anisotropy, 2, noise_sd=noise_sd)


def test_the_sphere_with_time():
    coords = SCATTERED * [360, 170, 10] - [0, 85, 0]
    check_against_dense(coords, "matern", {"range_1": 3000, "range_2": 4}, lifmpi.LIF(), "axes", lonlat=True)


def test_stripes_of_one_large_bin_add_up_to_the_plain_inversion_free_objective():
    coords, y = np.random.default_rng(2).random((4200, 1)), np.random.default_rng(3).normal(size=4200)
    values, settings = {"variance": 1.2, "range": 0.01, "nugget": 0.3}, lifmpi.LIF(filter="none", bins=1)
    plan = plan_bins(problem_of(coords, y, "exponential"), settings)
    assert (len(plan.groups.local), plan.count) == (10, 1)
    fit = lifmpi.estimate(coords, y, family="exponential", mean="zero", fix=values, method=settings)
    matrix = dense.covariance("exponential", values, coords)
    assert fit.objective == pytest.approx(y @ matrix @ y - (matrix**2).sum() / 2, rel=1e-8)


def test_stripes_change_no_standard_error(monkeypatch):
    coords = np.random.default_rng(2).random((16_000, 2))
    y, settings = lifmpi.simulate(coords, family="exponential"), lifmpi.LIF(filter="polynomial", bins=64 + 8)
    fits = []
    for rows in (64, 10**6):
        monkeypatch.setattr("lifmpi.estimators.lif.rules.ROWS_A_STRIPE", rows)
        fits.append(lifmpi.estimate(coords, y, family="exponential", fix={"range": 0.1, "nugget": 0}, method=settings))
    assert fits[0].standard_errors == pytest.approx(fits[1].standard_errors, rel=1e-6)


@pytest.mark.parametrize("bins", [1, 4, 22, 40, 70, 200, 1000])
def test_large_bins_keep_64_ranks_busy(bins):
    groups = bins * _most_stripes(bins)
    assert groups / max(map(len, assign(np.ones(groups), 64))) >= 0.9 * 64 and groups < 64 * 10 + bins


def test_the_profiled_variance_is_the_papers_closed_form():
    coords = SCATTERED[:, :2]
    y = dense.draw("exponential", {"variance": 2, "range": 0.1}, coords)
    labels, fix = (coords[:, 0] > 0.5).astype(int), {"range": 0.15, "nugget": 0}
    fit = lifmpi.estimate(coords, y, family="exponential", mean="zero", fix=fix, filter="none", bins=labels)
    matrix = dense.covariance("exponential", {"variance": 1, **fix}, coords) * (labels == labels[:, None])
    assert fit.estimates["variance"] == pytest.approx(y @ matrix @ y / (matrix**2).sum(), rel=1e-8)


def test_given_bins_count_rows_as_the_caller_does_when_some_are_dropped():
    coords, y = SCATTERED[:, :2], np.random.default_rng(1).normal(size=156)
    y[[0, 40]] = np.nan
    values, kept = {"variance": 1.0, "range": 0.2, "nugget": 0.1}, np.setdiff1d(np.arange(60), [0, 40])
    fit = lifmpi.estimate(coords, y, family="exponential", mean="zero", fix=values, filter="none", bins=[range(60)])
    matrix = dense.covariance("exponential", values, coords[kept])
    assert fit.objective == pytest.approx(y[kept] @ matrix @ y[kept] - (matrix**2).sum() / 2, rel=1e-8)
