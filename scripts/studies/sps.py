"""Tables 6.1 to 6.4 of the paper on sparse precision selection, with our figures beside its own.

    mpirun -n 8 python scripts/studies/sps.py --replicates 100 --small 100 --large 5

Those are the paper's numbers of replicates. One replicate of the large case takes about seven minutes of CPU time,
and 0 leaves a part out. Triples are range, variance and nugget, with the range in the paper's convention.

"Frozen" is ADMM on the paper's schedule, ρ = n · 1.05^step, from the identity and in the data's own units. Its steps
shrink so fast that it halts short of the optimum, which is where the paper's excess nugget comes from.
"""

import argparse
import itertools
import math

from replicates import print_table, run_study

# isort: split
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree

import lifmpi
from lifmpi.estimators.sps.admm import distance_weights, log_det_prox
from lifmpi.estimators.sps.blocks import Block
from lifmpi.estimators.sps.least_squares import minimise, profile
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.specification import Model
from lifmpi.sites.bins import rectangular_bins

NAMES = ("range", "variance", "nugget")
TRUTHS = [(reach, variance, nugget) for nugget, variance, reach in itertools.product((1, 2), (4, 8), (5, 15))]
REALISATIONS = math.ceil(8 * math.log(100) + 2 * math.log(4))  # N₀ of Corollary 4.2, with M = 2
FROZEN_STEPS = 80  # all later ones together are 2% of the way
# For each of TRUTHS, the paper's mean and its standard error.
PRINTED = {
    "exponential": """
        5.0 3.9 1.2 .05 .04 .03   15.0 3.9 1.2 .21 .03 .03   5.0 7.8 1.5 .05 .08 .07   15.0 7.9 1.3 .22 .07 .06
        5.0 3.9 2.3 .06 .05 .04   15.0 4.0 2.1 .21 .04 .03   5.0 7.9 2.3 .05 .08 .08   15.3 7.9 2.3 .24 .07 .06""",
    "gaussian": """
        5.0 3.8 1.3 .03 .03 .03   15.0 3.8 1.3 .08 .02 .01   5.0 7.8 1.5 .02 .07 .06   15.1 7.8 1.4 .08 .05 .03
        5.0 3.9 2.3 .03 .04 .03   15.2 4.0 2.2 .09 .02 .01   5.4 7.7 2.5 .90 .81 .72   15.2 7.8 2.3 .08 .05 .02""",
    "matern": """
        5.0 3.8 1.3 .03 .03 .02   15.0 3.8 1.2 .14 .02 .02   5.0 7.7 1.5 .03 .07 .05   15.0 7.8 1.3 .15 .06 .04
        5.0 3.8 2.3 .04 .04 .03   15.0 4.0 2.1 .15 .03 .02   5.0 7.8 2.4 .04 .07 .06   15.2 7.9 2.2 .16 .06 .04""",
}
BLOCKED_TRUTH = {"range": 4.0, "variance": 8.0, "nugget": 4.0}
# Table 6.4: mean, standard deviation, and the mean and standard deviation of the prediction error.
PRINTED_BLOCKED = {
    (1000, "spatial"): ((3.98, 7.77, 4.87), (0.41, 1.01, 0.76), (0.1269, 0.1468)),
    (1000, "random"): ((3.83, 8.05, 4.64), (0.91, 2.36, 2.15), (5.5462, 25.8123)),
    (64000, "spatial"): ((4.01, 8.16, 4.75), (0.43, 0.78, 0.29), (0.0381, 0.0209)),
    (64000, "random"): ((3.98, 7.97, 4.83), (0.06, 0.11, 0.11), (0.0007, 0.0009)),
}
WINDOW = 2500  # sites in one dense kriging system


def frozen_covariance(points, values):
    size = len(points)
    sample, weights = values @ values.T / values.shape[1], distance_weights(points) / math.sqrt(size)
    sparse, multiplier = np.eye(size), np.zeros((size, size))
    for rho in size * 1.05 ** np.arange(FROZEN_STEPS):
        target = log_det_prox(rho * sparse - multiplier - sample, rho, 1e-3)[0] + multiplier / rho
        multiplier = np.clip(rho * target, -weights, weights)
        sparse = target - multiplier / rho
    return np.linalg.inv(sparse)


def frozen_fit(coords, values, blocks, family, fix):
    kept = [Block(coords[sites], frozen_covariance(coords[sites], values[sites])) for sites in blocks]
    bounds = {"variance": (1e-8, np.inf), "range": (1e-3, 100 * math.sqrt(2)), "nugget": (0.0, np.inf)}
    space = ParameterSpace(Model(family, "none", 2), fix, bounds)

    def evaluate(trial):
        correlation = Covariance(space.model, trial, space.free)
        return profile(space, trial, sum(block.moments(correlation) for block in kept))

    return minimise(evaluate, space, {"variance": 1.0, "range": 14.0, "nugget": 0.0}, ())[0].values


def our_fit(coords, values, family, fix, **settings):
    # The paper searches the range up to the diagonal of the square.
    options = {"family": family, "fix": fix, "bounds": {"range": (1e-3, 100 * math.sqrt(2))}, "mean": "zero"}
    return lifmpi.estimate(coords, values, method="sps", threads=1, **options, **settings).estimates


def unblocked_replicate(case, family, frozen):
    number, replicate = case
    fix, units = ({"smoothness": 1.5}, [math.sqrt(3), 1, 1]) if family == "matern" else ({}, [1, 1, 1])
    coords = np.random.default_rng(0).uniform(0, 100, (100, 2))
    truth = dict(zip(NAMES, np.divide(TRUTHS[number], units), strict=True)) | fix
    seed = (replicate * len(PRINTED) + list(PRINTED).index(family)) * len(TRUTHS) + number
    values = lifmpi.simulate(coords, family=family, parameters=truth, replicates=REALISATIONS, seed=seed, threads=1)
    fit = frozen_fit(coords, values, [np.arange(100)], family, fix) if frozen else our_fit(coords, values, family, fix)
    return np.multiply([fit[name] for name in NAMES], units)


def unblocked_table(spread, title, family, replicates, frozen_replicates):
    printed = np.array(PRINTED[family].split(), dtype=float).reshape(len(TRUTHS), 2, 3)
    columns = [[f"{triple(mean, 1)} ± {triple(error)}" for mean, error in printed] + [""]]
    for frozen, count in ((False, replicates), (True, frozen_replicates or replicates)):
        cases = list(itertools.product(range(len(TRUTHS)), range(count)))
        fits = np.reshape(spread(unblocked_replicate, cases, family, frozen), (len(TRUTHS), count, 3))
        means, errors = fits.mean(axis=1), fits.std(axis=1, ddof=1) / math.sqrt(count)
        rounding = 0.1**2 / 12  # the paper prints one decimal
        close = np.abs(means - printed[:, 0]) < 2 * np.sqrt(errors**2 + printed[:, 1] ** 2 + rounding)
        cells = [f"{triple(mean)} ± {triple(error)}" for mean, error in zip(means, errors, strict=True)]
        columns.append([*cells, triple(close.sum(axis=0), 0) + f" of {len(TRUTHS)}"])
    labels = [*(triple(truth, 0) for truth in TRUTHS), "Within two standard errors of the paper"]
    header = ["Truth", "Paper, 100 replicates", f"Ours, {replicates}", f"Frozen, {frozen_replicates or replicates}"]
    print_table(f"Table {title}: {family}, mean ± standard error", header, zip(labels, *columns, strict=True))


def prediction_error(coords, values, targets, estimates):
    """Return the mean square of kriging at the estimates less kriging at the truth. Large sets go by 8 windows."""
    windows, gaps, model = [(np.arange(len(coords)), targets)], [], Model("gaussian", "none", 2)
    if len(coords) > WINDOW:
        near, among = KDTree(coords).query(targets[:8], WINDOW)[1], KDTree(targets).query(targets[:8], 25)[1]
        windows = zip(near, targets[among], strict=True)
    for sites, places in windows:
        guesses = []
        for given in (estimates, BLOCKED_TRUTH):
            # The jitter matters only where the nugget is estimated as 0.
            matrix = Covariance(model, given).between(coords[sites], coords[sites]) + (given["nugget"] + 1e-8) * np.eye(
                len(sites)
            )
            weights = cho_solve(cho_factor(matrix), values[sites])
            guesses.append(Covariance(model, given).between(places, coords[sites]) @ weights)
        gaps.append(guesses[0] - guesses[1])
    return float(np.mean(np.square(gaps)))


def blocked_values(coords, seed):
    """Draw Table 6.4's field exactly at any size: it is white noise on a fine grid, blurred by a Gaussian."""
    generator, grid = np.random.default_rng([seed, 64]), np.arange(-12.0, 113.0)
    across, along = (np.exp(-2 * ((column[:, None] - grid) / BLOCKED_TRUTH["range"]) ** 2) for column in coords.T)
    field = ((across @ generator.normal(size=(len(grid), len(grid)))) * along).sum(axis=1)
    field *= math.sqrt(BLOCKED_TRUTH["variance"]) / np.linalg.norm(across, axis=1) / np.linalg.norm(along, axis=1)
    return field + generator.normal(scale=math.sqrt(BLOCKED_TRUTH["nugget"]), size=len(coords))


def blocked_replicate(replicate, count, blocking, frozen):
    generator = np.random.default_rng(count)
    targets, coords = np.split(generator.uniform(0, 100, (count, 2)), [count // 10])
    values = blocked_values(coords, replicate)
    blocks = 9 if count == 1000 else 64
    if frozen:
        shuffled = np.array_split(generator.permutation(len(coords)), blocks)
        sites = rectangular_bins(coords, blocks) if blocking == "spatial" else shuffled
        fit = frozen_fit(coords, values[:, None], sites, "gaussian", {})
    else:
        fit = our_fit(coords, values, "gaussian", {}, blocks=blocks, blocking=blocking)
    return [*(fit[name] for name in NAMES), prediction_error(coords, values, targets, fit)]


def blocked_table(spread, count, replicates, with_frozen):
    rows = []
    for blocking in ("spatial", "random"):
        mean, sd, error = PRINTED_BLOCKED[count, blocking]
        label = f"paper, {100 if count == 1000 else 5}"
        rows.append([blocking, label, triple(mean), triple(sd), f"{error[0]:g} ({error[1]:g})", ""])
        for frozen in (False, True)[: 1 + with_frozen]:
            fits = np.array(spread(blocked_replicate, range(replicates), count, blocking, frozen))
            mean, sd = fits.mean(axis=0), fits.std(axis=0)
            spreads = (triple(sd[:3]), f" ({sd[3]:.3g})") if replicates > 1 else ("", "")
            label = f"{'frozen' if frozen else 'ours'}, {replicates}"
            error = f"{mean[3]:.3g}{spreads[1]}"
            rows.append([blocking, label, triple(mean[:3]), spreads[0], error, f"{np.median(fits[:, 3]):.3g}"])
    header = ["Blocks", "Replicates", "Mean", "Standard deviation", "MSPE (sd)", "Median MSPE"]
    print_table(f"Table 6.4: {count:,} sites, truth 4, 8, 4", header, rows)


def triple(numbers, decimals=2):
    return ", ".join(f"{number:.{decimals}f}" for number in numbers)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100, help="of Tables 6.1 to 6.3")
    parser.add_argument("--frozen", type=int, help="of their frozen column, if fewer")
    parser.add_argument("--small", type=int, default=100, help="replicates of Table 6.4 at 1,000 sites")
    parser.add_argument("--large", type=int, default=1, help="replicates of Table 6.4 at 64,000 sites")
    parser.add_argument("--freeze-large", action="store_true", help="add the frozen rows there, at four times the cost")
    arguments = parser.parse_args()

    def study(spread):
        for title, family in zip(("6.1", "6.2", "6.3"), PRINTED, strict=True) if arguments.replicates else ():
            unblocked_table(spread, title, family, arguments.replicates, arguments.frozen)
        if arguments.small:
            blocked_table(spread, 1000, arguments.small, True)
        if arguments.large:
            blocked_table(spread, 64000, arguments.large, arguments.freeze_large)

    run_study(study)


if __name__ == "__main__":
    main()
