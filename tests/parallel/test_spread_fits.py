"""Run under mpirun with --with-mpi: every kind of fit and map has the bits of one process, with no rank holding all."""

import dataclasses

import numpy as np
import pytest
from formats.test_pinned_results import EXPONENTIAL, on_sphere, survey, with_extras

import lifmpi
from lifmpi.inference.repeats import merging
from lifmpi.parallel import bisection, peers
from lifmpi.parallel import remote as tasks
from lifmpi.prediction import kriging, pooling
from lifmpi.sites.filters import inverse as colouring

pytestmark = pytest.mark.mpi

GENERATOR = np.random.default_rng(0)
HELD = {"fix": {"range": 0.1}, **EXPONENTIAL}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """Send small data down the paths that large ones take, and let no message be longer than 1,000 bytes."""
    for module, name, value in [
        (peers, "MESSAGE_BYTES", 1000),
        (bisection, "_FEW", 8),
        (tasks, "_ROWS_A_THREAD", 300),
        (merging, "_BLOCK", 128),
        (pooling, "_LARGEST", 100),
        (colouring, "_BAND", 200),
        (kriging, "_CHUNK", 16),
        (kriging, "_TARGETS_A_THREAD", 160),
    ]:
        monkeypatch.setattr(module, name, value)


def repeated(jitter=0.0, noise=0.3, times=4, known=False):
    coords, values = survey(300)
    generator, rows = np.random.default_rng(1), np.repeat(np.arange(300), times)
    extras = {"noise_sd": generator.choice([0, 0, 0.2], len(rows))} if known else {}
    moved = coords[rows] + jitter * generator.normal(size=(len(rows), 2))
    return moved, values[rows] + noise * generator.normal(size=len(rows)), extras


def gappy():
    coords, values = survey(800, replicates=3)
    values[np.argsort(coords[:, 0])[:200], 1] = values[::7, 2] = np.nan
    return coords, values + [0, 1, 2]


def spoilt():
    """With a lost position, a slip, a sentinel and missing rows."""
    coords, values = survey(9000)
    coords[4000], values[7000], values[10:3000:9] = 500, -999, np.nan
    return coords, values


def noisy():
    coords, values = survey(2000)
    return np.round(coords, 2), values + 3 * np.random.default_rng(2).normal(size=2000)


def directions():
    coords, values = survey(900)
    return coords, (100 * values) % 360


CASES = {
    "rotated, on a grid": (lambda: survey(2500, grid=True, stretch=3), {"anisotropy": "rotated", **EXPONENTIAL}),
    "in space": (lambda: survey(900, 3, stretch=4), EXPONENTIAL),
    "on a line": (lambda: survey(900, 1), HELD),
    "nested": (lambda: survey(900), {"family": "exponential+spherical", "fix": {"range.1": 0.05, "range.2": 0.5}}),
    "ols": (lambda: with_extras(900), {"regression": "ols", **HELD}),
    "sphere, regions": (lambda: on_sphere(1500, 2), {"regions": 3, "mean": "linear", **EXPONENTIAL}),
    "stations": (repeated, {"regression": "ols", **HELD}),
    "stations, known noise": (lambda: repeated(known=True), HELD),
    "stations that almost coincide": (lambda: repeated(1e-5, times=6), HELD),
    "near copies": (lambda: repeated(1e-7, 1e-3, 2), HELD),
    "exact copies": (lambda: repeated(noise=0, known=True), {"fix": {"range": 0.1, "nugget": 0}, **EXPONENTIAL}),
    "gaps": (gappy, {"mean": "per-replicate", **HELD}),
    "gaps dropped": (gappy, {"bins": 9, **HELD}),
    "spoilt": (spoilt, {"method": "vecchia", "neighbours": 5, **HELD}),
    "directions": (directions, HELD),
    "pooled": (noisy, {"fix": {"variance": 1, "range": 0.3, "nugget": 9}, **EXPONENTIAL}),
    "laplacian": (lambda: survey(900, grid=True), {"filter": "laplacian", **HELD}),
    "polynomial, overlap": (lambda: survey(900), {"filter": "polynomial", "bins": 11, "overlap": 0.3, **HELD}),
    "rectangular": (lambda: on_sphere(900, 2), {"binning": "rectangular", "bins": 6, **EXPONENTIAL}),
    "random, overlap": (lambda: survey(900), {"binning": "nonuniform", "bins": 7, "overlap": 0.2, **HELD}),
    "given bins": (lambda: survey(900), {"bins": [range(500), range(400, 600)], "bin_weights": [1, 2], **HELD}),
    "krylov": (lambda: survey(700), {"method": "krylov", "probes": 4, **HELD}),
    "score": (lambda: survey(784, grid=True), {"method": "score", "probes": 4, **HELD}),
    "sps": (lambda: survey(520, replicates=6), {"method": "sps", "regions": 10, **HELD}),
}


def uneven(comm, array):
    """Return this rank's rows. The master has none, and the last rank most."""
    cuts = (np.linspace(0, 1, comm.size) ** 2 * len(array)).astype(int)
    return np.split(array, cuts[:-1])[comm.rank]


def outcome(fit):
    return {key: value for key, value in fit.to_dict().items() if key not in ("ranks", "threads", "seconds")}


@pytest.mark.parametrize("name", CASES)
def test_parts_give_the_fit_and_the_map_of_one_process(comm, name):
    make, options = CASES[name]
    coords, values, *extras = make()
    options = {**dict(*extras), **options, "threads": 1}
    data = {"coords": coords, "values": values} | {
        key: options.pop(key) for key in ("covariates", "noise_sd") if key in options
    }
    fit = lifmpi.estimate(
        **{key: uneven(comm, one) for key, one in data.items()}, **options, comm=comm, distributed=True
    )
    assert len(fit._fitted.observations.values) < 0.6 * fit.n

    low, high = np.quantile(coords, [0.01, 0.99], axis=0)
    targets = low + (high - low) * np.random.default_rng(3).uniform(-0.1, 1.1, (600, coords.shape[1]))
    targets[5], cover = np.nan, targets[:, 0] ** 2 if "covariates" in data else None
    asked = {"samples": 2 * (name != "krylov"), "threads": 1}
    own = [None if one is None else uneven(comm, one) for one in (targets, cover)]
    guesses = comm.gather(dataclasses.asdict(fit.predict(*own, **asked, comm=comm, distributed=True)))
    if comm.rank == 0:
        alone = lifmpi.estimate(**data, **options)
        assert outcome(fit) == outcome(alone)
        for key, expected in dataclasses.asdict(alone.predict(targets, cover, **asked)).items():
            if isinstance(expected, np.ndarray):
                np.testing.assert_array_equal(np.concatenate([one[key] for one in guesses]), expected, key)
            elif key == "_labels":  # each rank labels its own targets
                places = np.concatenate([one[key]["places"].coords for one in guesses])
                np.testing.assert_array_equal(places, expected["places"].coords)
            else:
                assert guesses[-1][key] == expected


def test_a_fit_in_parts_is_saved_and_loaded_together_and_refuses_to_work_alone(comm, common_folder):
    coords, values = survey(900)
    fit = lifmpi.estimate(uneven(comm, coords), uneven(comm, values), **HELD, comm=comm, distributed=True)
    fit.save(common_folder / "fit.h5", comm=comm)
    whole, parts = lifmpi.load(common_folder / "fit.h5"), lifmpi.load(common_folder / "fit.h5", comm=comm)
    assert (whole._fitted.observations.coords == coords).all() and whole.to_dict() == fit.to_dict()
    assert len(parts._fitted.observations.values) == len(np.array_split(values, comm.size)[comm.rank])
    assert (parts.predict(coords + 0.01, comm=comm).mean == whole.predict(coords + 0.01, threads=1).mean).all()
    for alone in (lambda: fit.predict(coords), lambda: parts.save(common_folder / "no.h5")):
        with pytest.raises(lifmpi.InputError, match="spread over ranks"):
            alone()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda coords, values: (coords, values[:-1]), "a row for each of the"),
        (lambda coords, values: (coords[:, :1], values), "parts of ranks 0 and 1 differ"),
        (lambda coords, values: (coords, np.where(np.arange(50) == 7, np.inf, values)), "infinite in row 58"),
    ],
)
def test_a_bad_part_is_an_error_on_every_rank(comm, spoil, message):
    data = np.random.default_rng(comm.rank).random((50, 2)), np.arange(50.0)
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.estimate(*(spoil(*data) if comm.rank == 1 else data), comm=comm, distributed=True)
