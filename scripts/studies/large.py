"""Are the default and LIF alone as accurate as the likelihood at 100,000 sites, and what does accuracy cost?

    mpirun -n 2 python scripts/studies/large.py [plane] [middle] [line] [--replicates 200]
    python scripts/studies/large.py trade --replicates 20

Fields in the plane are exact draws on a fine torus, of whose cells the sites are some. `trade` times whole fits, so run
it on a quiet machine. It needs the `benchmark` extra, and draws docs/images/trade.png.
"""

from replicates import print_table, run_parts  # isort: skip

import sys
import time
from pathlib import Path

import numpy as np
from scipy import fft, linalg, optimize

import lifmpi
from lifmpi.model.covariance import Covariance
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.reporting.plots.canvas import plain_log_ticks
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.store import SiteStore, compact_groups, compact_patch

COUNT, RANGE, NOISE, SEED = 100_000, 0.008, 0.1, 1226
TORUS, CELLS = 3072, 2700  # the unit square has so many cells a side, which leaves 17 ranges to spare
REFERENCE, CHECKED = 60, 2


def cells_of(design):
    """Clustered sites lie in 50 clusters of standard deviation 0.015."""
    generator = np.random.default_rng([SEED, design == "clustered"])
    places = generator.random((2 * COUNT, 2))
    if design == "clustered":
        places = (places[generator.integers(50, size=2 * COUNT)] + generator.normal(0, 0.015, places.shape)) % 1
    return generator.permutation(np.unique((places * CELLS).astype(int), axis=0))[:COUNT]


def two_fields(number, amplitudes, cells, smoothness):
    normals = np.random.default_rng([SEED, int(2 * smoothness), number]).standard_normal((TORUS, 2 * TORUS), "f4")
    field = fft.fft2(amplitudes * normals.view("c8"), overwrite_x=True)[cells[:, 0], cells[:, 1]]
    return field.real, field.imag


def draw(spread, cells, smoothness, count):
    lags = np.fft.fftfreq(TORUS, 1 / TORUS) / CELLS
    r = np.hypot(lags[:, None], lags) / RANGE
    amplitudes = np.sqrt(fft.fft2(np.exp(-r) * (1 + r * (smoothness > 1))).real.clip(0)).astype("f4") / TORUS
    return np.concatenate(spread(two_fields, range(-(-count // 2)), amplitudes, cells, smoothness), dtype=float)[:count]


def with_noise(fields, nugget):
    return fields + np.random.default_rng([SEED, 9]).normal(0, nugget**0.5, fields.shape)


def truth_of(smoothness, nugget, reach=RANGE):
    truth = {"variance": 1.0, "range": reach, "microergodic": reach ** (-2 * smoothness)}
    return truth | ({"nugget": nugget} if nugget else {})


def fitted(values, coords, smoothness, nugget, options):
    """The smoothness is known, and so is a nugget of 0. The constant mean is estimated."""
    fix = {"smoothness": smoothness} | ({} if nugget else {"nugget": 0})
    fit, names = lifmpi.estimate(coords, values, fix=fix, **{"threads": 1, **options}), truth_of(smoothness, nugget)
    ends = np.array([fit.intervals[name] or (np.nan, np.nan) for name in names]).T
    return [[fit.estimates[name] for name in names], *ends], fit.settings["finished_by"] == "lif"


def both_ways(*case):
    """Return the default fit, and that of `--finish never`, which is the same where LIF's estimate stands."""
    default = fitted(*case, {})
    return default, default if default[1] else fitted(*case, {"finish": "never"})


def scores_of(group, store, covariance):
    patch = run_locally(compact_patch(group, store, REFERENCE)).opened()
    given = patch.points, patch.noise(covariance), patch.index
    found, fisher = rows_and_derivatives(covariance, *given, table=patch.data)
    scores = (found[1:, 0] / found[0, 0]).sum(axis=1)[:, None] - np.einsum("jrn,rn->jr", found[1:, 1:], found[0, 1:])
    return np.hstack([fisher, scores])


def scored_from_the_truth(fields, coords, smoothness, nugget):
    """Return the end of one step of scoring, for all fields at once. It is as accurate as the top."""
    values = {"variance": 1.0, "range": RANGE, "smoothness": smoothness, "nugget": nugget}
    covariance = Covariance(Model("matern", "none", 2), values, truth_of(smoothness, nugget))
    store = SiteStore(sort_rows(Team(threads=1), np.column_stack([coords, *fields]), np.eye(2), 0), False, np.empty(0))
    sums, free = sum(scores_of(group, store, covariance) for group in compact_groups(len(coords))), len(covariance.by)
    steps = np.linalg.solve(sums[:, :free], sums[:, free:])
    variance, reach = np.exp(steps[0]), RANGE * np.exp(steps[1])
    return np.column_stack([variance, reach, variance * reach ** (-2 * smoothness), *(nugget + steps[2:])])


def compared(case, found, reference, truth):
    """Return rows of ratios, whose standard errors come from resampling the fields."""
    (estimates, low, high), true = np.array([one for one, _ in found]).transpose(1, 0, 2), np.array([*truth.values()])
    ours, theirs = (estimates - true) ** 2, (reference - true) ** 2
    draws = np.random.default_rng(0).integers(len(ours), size=(2000, len(ours)))
    ratios, errors = np.sqrt(ours.mean(0) / theirs.mean(0)), np.sqrt(ours[draws].mean(1) / theirs[draws].mean(1)).std(0)
    covered = 100 * ((low <= true) & (true <= high)).mean(axis=0)
    cells = [
        f"{ratio:.2f} ± {error:.2f} ({share:.1f})" for ratio, error, share in zip(ratios, errors, covered, strict=True)
    ]
    return [*case, f"{np.mean([stands for _, stands in found]):.0%}", *cells, *[""] * (4 - len(cells))]


HEADS = ["Sites", "Smoothness", "Nugget", "LIF stands", "variance", "range", "microergodic", "nugget"]


def print_ratios(reference, rows):
    for name, own in zip(("Default", "LIF alone"), zip(*rows, strict=True), strict=False):
        print_table(f"{name}: RMSE over that of {reference}, with its standard error (and coverage in %)", HEADS, own)


def reference_of(case, smoothness):
    return scored_from_the_truth(*case[:2], smoothness, case[2])


def middle(spread, replicates):
    """The same for the 15,000 sites nearest to a corner, where the likelihood always finishes."""
    plane(spread, replicates, 15_000)


def plane(spread, replicates, count=COUNT):
    designs, rows, gaps = {name: cells_of(name) for name in ("uniform", "clustered")}, [], []
    designs = {
        name: cells[np.sort(np.argsort(cells.max(axis=1), kind="stable")[:count])] for name, cells in designs.items()
    }
    for smoothness in (0.5, 1.5):
        both = np.split(draw(spread, np.vstack([*designs.values()]), smoothness, replicates), 2, axis=1)
        for (name, cells), field in zip(designs.items(), both, strict=True):
            cases = [(with_noise(field, nugget), cells / CELLS, nugget) for nugget in (0, NOISE)]
            for (fields, coords, nugget), reference in zip(cases, spread(reference_of, cases, smoothness), strict=True):
                ways = zip(*spread(both_ways, fields, coords, smoothness, nugget), strict=True)
                truth = truth_of(smoothness, nugget)
                rows.append([compared((name, smoothness, nugget), found, reference, truth) for found in ways])
                print(*rows[-1], sep="\n", file=sys.stderr)
                full = {"method": "vecchia", "neighbours": REFERENCE}
                tops = [one[0] for one, _ in spread(fitted, fields[:CHECKED], coords, smoothness, nugget, full)]
                gaps.append((tops - reference[:CHECKED]).ravel() / np.tile(reference.std(axis=0), CHECKED))
    print_ratios(f"Vecchia with {REFERENCE} neighbours", rows)
    gaps = np.concatenate(gaps)
    print(f"Whole vecchia fits lie {np.sqrt(np.mean(gaps**2)):.2f} standard errors from the reference.\n")


def exact_deviance(gaps, values, reach, ratio):
    """Return -2 log L, with mean and variance at their best, and that variance. The precision is tridiagonal."""
    kept, rest = np.exp(-gaps / reach), -np.expm1(-2 * gaps / reach)
    diagonal, beside = np.append(1, 1 / rest) + np.append(kept**2 / rest, 0), -kept / rest
    data = np.column_stack([values, np.ones(len(values))])
    product = diagonal[:, None] * data
    product[1:] += beside[:, None] * data[:-1]
    product[:-1] += beside[:, None] * data[1:]
    factor, below, solved, _ = linalg.lapack.dptsv(1 + ratio * diagonal, ratio * beside, product)
    (squares, cross), (_, ones) = data.T @ solved
    variance = (squares - cross**2 / ones) / len(values)
    return len(values) * np.log(variance) + np.log(rest).sum() + np.log(factor).sum(), variance


def on_a_line(number, places, reach, nugget):
    generator, gaps = np.random.default_rng([SEED, 1, number]), np.diff(places)
    steps = generator.normal(size=COUNT) * np.sqrt(np.append(1, -np.expm1(-2 * gaps / reach)))
    values = linalg.solve_banded((1, 0), [np.ones(COUNT), np.append(-np.exp(-gaps / reach), 0)], steps)
    values += generator.normal(0, nugget**0.5, COUNT)

    def parameters(x):
        return reach * np.exp(x[0] / 50), nugget * np.exp(x[-1] / 50)

    search = {"method": "COBYQA", "options": {"final_tr_radius": 0.01}}
    best = optimize.minimize(
        lambda x: exact_deviance(gaps, values, *parameters(x))[0], [0.0] * (1 + bool(nugget)), **search
    )
    (its_reach, ratio), variance = parameters(best.x), exact_deviance(gaps, values, *parameters(best.x))[1]
    exact = [variance, its_reach, variance / its_reach, *[ratio * variance] * bool(nugget)]
    return both_ways(values, places, 0.5, nugget), exact


def line(spread, replicates):
    """The range is 50 times the mean spacing, and sites are at least a hundredth of that spacing apart."""
    places, rows = np.cumsum(0.01 + np.random.default_rng(SEED).exponential(0.99, COUNT)), []
    for nugget in (0, NOISE):
        found, exact = zip(*spread(on_a_line, range(replicates), places, 50.0, nugget), strict=True)
        truth, ways = truth_of(0.5, nugget, 50.0), zip(*found, strict=True)
        rows.append([compared(("on a line", 0.5, nugget), one, np.array(exact), truth) for one in ways])
    print_ratios("the exact likelihood", rows)


OURS = {
    "the paper's LIF": {str(size): {"filter": "polynomial", "bin_size": size} for size in (64, 256)},
    "LIF, compact bins": {str(size): {"binning": "spatial", "bin_size": size, "finish": "never"} for size in (64, 256)},
    "LIF, bins in levels": {str(size): {"bin_size": size, "finish": "never"} for size in (32, 64, 256)},
    "vecchia": {str(count): {"method": "vecchia", "neighbours": count} for count in (10, 20, 40)},
    "default": {"": {}},
}


def by_gpboost(values, coords, neighbours):
    from gpboost import GPModel

    options = {"gp_approx": "vecchia", "num_neighbors": neighbours, "num_parallel_threads": 2, "cov_fct_shape": 1.5}
    model = GPModel(gp_coords=coords, cov_function="matern", **options)
    model.fit(y=values, X=np.ones((COUNT, 1)))
    _, variance, reach = np.asarray(model.get_cov_pars()).ravel()[:3]
    return variance * (reach / np.sqrt(3)) ** -3


def trade(spread, replicates):
    """GPBoost is timed on one field. Its error is taken to be that of `vecchia` with as many neighbours."""
    cells, points = cells_of("clustered"), {}
    fields, coords, truth = with_noise(draw(spread, cells, 1.5, replicates), NOISE), cells / CELLS, RANGE**-3
    for name, (label, options) in ((name, one) for name, settings in OURS.items() for one in settings.items()):
        fitted(fields[0, :40_000], coords[:40_000], 1.5, NOISE, options)  # compiles
        started = time.perf_counter()
        found = np.array([fitted(values, coords, 1.5, NOISE, options | {"threads": 2})[0][0][2] for values in fields])
        seconds, error = (time.perf_counter() - started) / replicates, np.sqrt(np.mean(np.log(found / truth) ** 2))
        points[name, label] = seconds, error, found[0] / truth
    for neighbours in (10, 20):
        started, found = time.perf_counter(), by_gpboost(fields[0], coords, neighbours)
        error = points["vecchia", str(neighbours)][1]
        points["GPBoost (error of vecchia)", str(neighbours)] = time.perf_counter() - started, error, found / truth
    rows = [[*case, *(f"{figure:.3g}" for figure in figures)] for case, figures in points.items()]
    heads = ["Method", "Bin size or neighbours", "Seconds", "RMSE of the logarithm", "First field's, over the truth"]
    print_table("The microergodic figure", heads, rows)
    plot(points)


def plot(points):
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(6.5, 4), store="constrained")).subplots()
    for name in dict.fromkeys(name for name, _ in points):
        own = [case for case in points if case[0] == name]
        seconds, errors, _ = np.array([points[case] for case in own]).T
        axes.loglog(
            seconds, 100 * errors, "*" if name == "default" else "o-", label=name, markersize=6 + 8 * (len(own) < 2)
        )
        for (_, label), *place in zip(own, seconds, 100 * errors, strict=True):
            axes.annotate(label, place, xytext=(4, 5), textcoords="offset points", fontsize=8)
    axes.set(xlabel="Seconds for a fit", ylabel="RMSE of the microergodic figure (%)")
    axes.set_title("100,000 clustered sites, smooth and noisy. Labels: bin size or neighbours", fontsize=10)
    axes.margins(y=0.09)
    axes.legend(fontsize=8)
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "trade.png", dpi=110)


if __name__ == "__main__":
    run_parts(__doc__, plane, middle, line, trade)
