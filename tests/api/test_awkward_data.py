import json

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import lifmpi

COORDS = np.random.default_rng(0).random((300, 2))
TRUTH = {"variance": 2.0, "range": 0.1, "nugget": 0.2}
FIELD = dense.draw("exponential", TRUTH, COORDS)


@settings(max_examples=12)
@given(st.integers(-9, 9), st.integers(-9, 9), st.floats(-1e5, 1e5), st.floats(-1e5, 1e5), st.booleans())
def test_units_and_origins_change_a_fit_by_those_units_alone(space, value, origin, level, on_grid):
    coords = np.indices((20, 15)).reshape(2, -1).T / 20 if on_grid else COORDS
    y, length, size = dense.draw("exponential", TRUTH, coords), 3 * 10.0**space, 7 * 10.0**value
    plain = lifmpi.estimate(coords, y, family="exponential")
    scaled = lifmpi.estimate((coords + origin) * length, (y + level) * size, family="exponential")
    for name, unit in {"variance": size**2, "range": length, "nugget": size**2}.items():
        # A shift by 1e5 rounds the input itself at 1e-11, which can reorder neighbours at equal distances.
        assert scaled.estimates[name] / unit == pytest.approx(plain.estimates[name], rel=1e-3 if on_grid else 1e-6)
    intercepts = [fit.coefficients["intercept"]["estimate"] for fit in (plain, scaled)]
    assert intercepts[1] / size - level == pytest.approx(intercepts[0], abs=1e-3)


@st.composite
def awkward(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    count, dim = draw(st.integers(2, 45)), draw(st.integers(1, 3))
    coords = generator.random((count, dim))
    coords = draw(st.sampled_from([coords, np.round(3 * coords), coords[:, :1] * np.ones(dim), coords**30]))
    noise = generator.normal(size=count)
    y = draw(st.sampled_from([noise, coords[:, 0], np.sin(5 * coords[:, 0]), np.round(noise / 3)])).copy()
    y[0] += draw(st.sampled_from([0, 0, 1e8]))
    options = {
        "family": draw(st.sampled_from(list(dense.FAMILIES))),
        "method": draw(
            st.sampled_from(["lif", "lif", "vecchia", lifmpi.LIF(filter="polynomial"), lifmpi.LIF(filter="none")])
        ),
        "anisotropy": draw(st.sampled_from(["none", "none", "axes", "rotated" if dim == 2 else "none"])),
        "mean": draw(st.sampled_from(["constant", "constant", "zero", "linear"])),
        "fix": draw(st.sampled_from([{}, {}, {"nugget": 0}])),
    }
    return coords, y, options


def grounds_for_refusal(coords, y, options):
    """Return words of each refusal that this input deserves, worked out without lifmpi."""
    (count, dim), sites = coords.shape, np.unique(coords, axis=0)
    design = np.column_stack([np.ones(count), coords])[
        :, : {"zero": 0, "constant": 1, "linear": 1 + dim}[options["mean"]]
    ]
    ranges = 1 if options["anisotropy"] == "none" else dim + (options["anisotropy"] == "rotated")
    unknowns = 2 + ranges + len(dense.FAMILIES[options["family"]]) - len(options["fix"]) + design.shape[1]
    spans = np.ptp(coords, axis=0)
    scaled = np.column_stack([np.ones(count), (coords - coords.mean(axis=0)) / np.where(spans, spans, 1)])
    regressors = scaled[:, : design.shape[1]]
    rest = y - regressors @ np.linalg.lstsq(regressors, y)[0]
    rows = np.unique(np.column_stack([coords, y]), axis=0)
    # Sites closer than rounding, against the extent, are repeats too.
    close = pdist(coords) <= 1e-15 * spans.max()
    grounds = {
        "is constant": not np.ptp(y) or (options["mean"] == "linear" and not spans.all()),
        "at one place": len(sites) == 1,
        "too few": min(len(rows), count - close.sum()) < unknowns + 2 or len(sites) < 3,
        "all sites agree": options["anisotropy"] == "axes" and not spans.all(),
        "collinear": options["mean"] == "linear" and (count <= dim or np.linalg.cond(scaled) > 1e5),
        "explain the values exactly": np.abs(rest).max() < 1e-12 * np.abs(y).max(),
        "different values at the same site": bool(options["fix"]) and pdist(y[:, None])[close].any(),
        "filter": options["method"] == lifmpi.LIF(filter="polynomial"),
    }
    return [words for words, holds in grounds.items() if holds], design


@pytest.mark.filterwarnings("error")
@settings(max_examples=80)
@given(awkward())
def test_awkward_input_gives_a_right_fit_or_a_deserved_refusal(case):
    coords, y, options = case
    grounds, design = grounds_for_refusal(*case)
    try:
        fit = lifmpi.estimate(coords, y, threads=1, **options)
    except lifmpi.InputError as error:
        assert any(words in str(error) for words in grounds), error
        return
    json.dumps(fit.to_dict(), allow_nan=False)
    assert all(
        np.isfinite(value) for name, value in fit.estimates.items() if name not in ("microergodic", "practical_range")
    )
    guess = fit.predict(coords[:3] + 0.01, threads=1)
    assert np.isfinite(guess.mean).all() and np.isfinite(guess.sd).all()
    # So few sites have the exact likelihood, wherever double precision can tell it.
    matrix = np.nan_to_num(dense.covariance(options["family"], fit.estimates, coords))
    altered = any(
        words in text for text in fit.warnings for words in ("and its value", "lie within", "merged", "is held")
    )
    if not altered and np.linalg.cond(matrix) < 1e5 and (not design.size or np.linalg.cond(design) < 1e5):
        assert fit.log_likelihood == pytest.approx(dense.gls(matrix, y, design)[0], rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    "coords",
    [
        np.column_stack([np.arange(400) % 100 / 100, np.arange(400) % 100 / 300 + np.arange(400) // 100 / 4]),
        np.repeat(COORDS[:20], 15, axis=0) + 1e-3 * COORDS,
        COORDS[:, :1] * [1, 2],
        np.indices((25, 25)).reshape(2, -1).T[np.arange(625) % 7 > 1] / 25,
    ],
    ids=["tracks", "clusters", "line", "grid with holes"],
)
def test_awkward_designs_agree_with_dense_maximum_likelihood(coords):
    y = dense.draw("exponential", TRUTH, coords)
    fit = lifmpi.estimate(coords, y, family="exponential")
    for name, value in dense.maximum_likelihood("exponential", coords, y, TRUTH).items():
        assert abs(fit.estimates[name] - value) < fit.standard_errors[name]


def test_twenty_sites_fit():
    fit = lifmpi.estimate(COORDS[:20], FIELD[:20])
    assert fit.converged and fit.estimates["variance"] + fit.estimates["nugget"] == pytest.approx(
        FIELD[:20].var(), rel=0.5
    )


def test_too_few_sites_are_refused():
    with pytest.raises(lifmpi.InputError, match="4 distinct sites are too few for 5 parameters"):
        lifmpi.estimate(COORDS[:4], FIELD[:4])


def test_repeated_sites_inform_the_nugget():
    coords = np.vstack([COORDS, COORDS])
    fit = lifmpi.estimate(coords, dense.draw("exponential", TRUTH, coords), family="exponential")
    assert fit.n == 600 and any("300 rows repeat a site" in warning for warning in fit.warnings)
    assert fit.estimates["nugget"] == pytest.approx(0.2, rel=0.25)
    assert fit.standard_errors["nugget"] == pytest.approx(fit.estimates["nugget"] * np.sqrt(2 / 300), rel=0.2)


def test_exact_copies_are_kept_but_do_not_force_the_nugget_to_zero():
    fit = lifmpi.estimate(COORDS[np.r_[0:300, 0:10]], FIELD[np.r_[0:300, 0:10]])
    assert fit.n == 310 and fit.estimates == lifmpi.estimate(COORDS, FIELD).estimates
    assert any("10 rows repeat a site" in warning for warning in fit.warnings)


def test_known_noise_allows_repeats_without_a_nugget():
    rows, values = np.r_[0:100, 5, 5], {**TRUTH, "nugget": 0}
    y, noise_sd = FIELD[rows] + np.r_[np.zeros(100), 0.1, -0.2], np.r_[np.zeros(100), 0.2, 0.3]
    fit = lifmpi.estimate(COORDS[rows], y, family="exponential", fix=values, noise_sd=noise_sd)
    matrix = dense.covariance("exponential", values, COORDS[rows]) + np.diag(noise_sd**2)
    assert fit.log_likelihood == pytest.approx(dense.gls(matrix, y, np.ones((102, 1)))[0])
    with pytest.raises(lifmpi.InputError, match="rows 6 and 102"):
        lifmpi.estimate(COORDS[rows], y, fix={"nugget": 0}, noise_sd=noise_sd * (np.arange(102) == 100))


def test_without_a_nugget_copies_merge_and_conflicts_are_refused():
    options, rows = {"family": "exponential", "fix": {"nugget": 0}}, np.r_[0:300, 7, 7, 20]
    merged = lifmpi.estimate(COORDS[rows], FIELD[rows], **options)
    assert merged.n == 300 and merged.estimates == lifmpi.estimate(COORDS, FIELD, **options).estimates
    with pytest.raises(lifmpi.InputError, match="rows 21 and 303 give different values"):
        lifmpi.estimate(COORDS[rows], FIELD[rows] + (np.arange(303) == 302), **options)
