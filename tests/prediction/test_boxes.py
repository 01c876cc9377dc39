"""Fine grids, whose cells share neighbours in boxes."""

import dense
import numpy as np
import pytest

import lifmpi

STEP = 0.001
MODELS = {
    "matern": {"variance": 2.0, "range": 0.1, "smoothness": 1.3, "nugget": 0.01},
    "exponential+gaussian": {"variance.1": 1.0, "range.1": 0.05, "variance.2": 2.0, "range.2": 0.4, "nugget": 0.0},
}


def cells_of(guess):
    return np.stack(np.meshgrid(*guess.axes), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("family", MODELS)
def test_with_every_site_a_neighbour_boxes_give_dense_kriging(family, lonlat):
    coords, truth = np.random.default_rng(0).random((40, 2)), MODELS[family]
    truth = {name: value * (111 if lonlat and "range" in name else 1) for name, value in truth.items()}
    place = dense.on_sphere if lonlat else np.asarray
    values = dense.draw(family, truth, place(coords), replicates=2)
    fit = lifmpi.estimate(coords, values, family=family, fix=truth, mean="zero", lonlat=lonlat)
    guess = fit.grid(STEP, extent=(0.5, 0.3, 0.511, 0.309))
    cross = dense.covariance(family, truth, place(cells_of(guess)), place(coords))
    weights = np.linalg.solve(dense.covariance(family, truth, place(coords)), cross.T).T
    # A point takes only 30 neighbours, so no other way would come this close.
    assert guess.mean.reshape(-1, 2) == pytest.approx(weights @ values, abs=1e-6)
    assert guess.sd.ravel() ** 2 == pytest.approx(fit.estimates["variance"] - (weights * cross).sum(axis=1), abs=1e-6)


@pytest.fixture(scope="module")
def fit():
    """The sites have a hole, and a cluster that is far denser than the cells."""
    generator = np.random.default_rng(1)
    coords = np.vstack([generator.random((20_000, 2)), generator.normal(0.4, 0.0005, (500, 2))])
    coords, truth = coords[np.hypot(*(coords - 0.46).T) > 0.025], {"variance": 1, "range": 0.05, "nugget": 1e-4}
    values = lifmpi.simulate(coords, family="exponential", parameters=truth) + 3 * coords[:, 0]
    return lifmpi.estimate(coords, values, family="exponential", fix=truth, mean="linear")


def test_boxes_are_as_good_as_points_and_leave_a_cluster_to_them(fit):
    guess = fit.grid(STEP, extent=(0.38, 0.38, 0.5, 0.5))
    cells, mean, sd = cells_of(guess), guess.mean.ravel(), guess.sd.ravel()
    points = fit.predict(cells)
    assert np.mean(sd / points.sd) < 1.0005 and np.mean(sd > 1.02 * points.sd) < 0.01
    assert np.sqrt(np.mean(((mean - points.mean) / sd) ** 2)) < 0.05
    is_central, is_same = np.abs(cells - 0.4).max(axis=1) < STEP, mean == points.mean
    assert is_same[is_central].all() and is_same.mean() < 0.01


def test_a_map_made_in_pieces_is_the_same(fit):
    whole, piece = (fit.grid(STEP, extent=(start, 0.43, 0.47, 0.45)) for start in (0.42, 0.437))
    assert piece.mean == pytest.approx(whole.mean[:, 17:], abs=1e-9)
    assert piece.sd == pytest.approx(whole.sd[:, 17:], abs=1e-9)


def test_coarse_grids_and_given_neighbours_have_no_boxes(fit):
    for step, neighbours in ((0.002, None), (STEP, 20)):
        guess = fit.grid(step, extent=(0.2, 0.2, 0.22, 0.22), neighbours=neighbours)
        assert np.array_equal(guess.mean.ravel(), fit.predict(cells_of(guess), neighbours=neighbours).mean)
