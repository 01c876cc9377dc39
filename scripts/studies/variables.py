"""Several variables: beside exact maximum likelihood, beside R's gstat, and on two published splits.

mpirun -n 2 python scripts/studies/variables.py accuracy [FIELDS] [SEED]    errors and coverage; 200 fields a case
python scripts/studies/variables.py gstat [RSCRIPT]                         jura.csv at the same parameters
python scripts/studies/variables.py published                               jura.csv, and the bivariate KAUST set
"""

from replicates import print_table, run_study  # isort: skip

import io
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special
from scipy.spatial.distance import pdist, squareform

import lifmpi

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
METALS = ["Cd", "Ni", "Zn"]
COMMON = {"variance:a": 1.0, "variance:b": 4.0, "correlation:a:b": 0.7, "range": 0.08, "nugget:a": 0.1, "nugget:b": 0.3}
# Family, cross, further parameters, and the runs of sites that have each variable.
CASES = {
    "exponential, 500 shared sites": ("exponential", None, {"nugget_correlation:a:b": 0.4}, (0, 500), (0, 500)),
    "Matérn, a at 200 of b's 800": (
        "matern",
        None,
        {"smoothness": 1.0, "nugget_correlation:a:b": 0.4},
        (0, 200),
        (0, 800),
    ),
    "`--cross matern`, 500 and 500 others": (
        "matern",
        "matern",
        {"smoothness:a": 0.7, "smoothness:b": 1.3},
        (0, 500),
        (500, 1000),
    ),
}


class Dense:
    """The exact likelihood of one case, in logarithms of the parameters and Fisher's z of the correlations."""

    def __init__(self, case):
        _, _, further, *runs = CASES[case]
        self.truth, self.sites = COMMON | further, np.random.default_rng(7).random((max(map(max, runs)), 2))
        self.rows = np.concatenate([np.arange(*run) for run in runs])
        self.labels = np.repeat([0, 1], [stop - start for start, stop in runs])
        self.blocks = [slice(0, runs[0][1]), slice(runs[0][1], None)]
        distances, self.grid = squareform(pdist(self.sites[self.rows])), np.geomspace(1e-5, 1.5, 20_000)
        self.meets, places = distances == 0, np.interp(np.log(distances + 1e-300), np.log(self.grid), range(20_000))
        self.below, self.share = places.astype(int), places % 1
        self.start = self.searched(self.truth)
        changes = [
            linalg.solve(self.matrix(self.start), self.slope(self.start, step)) for step in np.eye(len(self.start))
        ]
        self.first_inverse = np.linalg.inv([[(one * other.T).sum() / 2 for one in changes] for other in changes])

    def searched(self, values):
        return np.array([(np.arctanh if "correlation" in name else np.log)(values[name]) for name in self.truth])

    def named(self, x):
        return {
            name: (np.tanh if "correlation" in name else np.exp)(one) for name, one in zip(self.truth, x, strict=True)
        }

    def correlation(self, length, smoothness, block):
        r = self.grid / length
        curve = 2 ** (1 - smoothness) / special.gamma(smoothness) * r**smoothness * special.kv(smoothness, r)
        below = self.below[block]
        return np.where(self.meets[block], 1.0, curve[below] + self.share[block] * np.diff(curve)[below])

    def matrix(self, x, known=None):
        values, known, total = self.named(x), {} if known is None else known, np.empty(self.meets.shape)
        for (i, a), (j, b) in [((0, "a"), (0, "a")), ((0, "a"), (1, "b")), ((1, "b"), (1, "b"))]:
            block = self.blocks[i], self.blocks[j]
            own = [values.get(f"smoothness:{name}", values.get("smoothness", 0.5)) for name in (a, b)]
            if (key := (values["range"], sum(own) / 2, i, j)) not in known:
                known[key] = self.correlation(*key[:2], block)
            field, noise = (
                np.sqrt(values[f"{size}:{a}"] * values[f"{size}:{b}"]) * (1 if a == b else values.get(f"{link}:a:b", 0))
                for size, link in (("variance", "correlation"), ("nugget", "nugget_correlation"))
            )
            total[block] = field * known[key] + noise * self.meets[block]
            total[block[::-1]] = total[block].T
        return total

    def slope(self, x, direction, known=None, here=None):
        return (self.matrix(x + 1e-6 * direction, known) - (self.matrix(x) if here is None else here)) / 1e-6

    def maximum(self, y):
        design = np.eye(2)[self.labels]

        def negative(x):
            matrix = self.matrix(x, known := {})
            factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
            if failed:
                return 1e10, np.zeros(len(x))
            inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
            inverse += np.tril(inverse, -1).T
            rest = y - design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
            solved = inverse @ rest
            inverse -= np.outer(solved, solved)
            slopes = [np.vdot(inverse, self.slope(x, step, known, matrix)) / 2 for step in np.eye(len(x))]
            return np.log(np.diag(factor)).sum() + rest @ solved / 2, np.array(slopes)

        root = np.linalg.cholesky(self.first_inverse)  # so that the search is in standard errors

        def whitened(z):
            height, slopes = negative(self.start + root @ z)
            return height, root.T @ slopes

        found = optimize.minimize(whitened, np.zeros(len(root)), jac=True, method="BFGS", options={"gtol": 0.02})
        return self.named(self.start + root @ found.x)


@cache
def dense_for(case):
    return Dense(case)


def one_field(seed, case):
    dense, (family, cross, *_) = dense_for(case), CASES[case]
    y = np.linalg.cholesky(dense.matrix(dense.start)) @ np.random.default_rng(seed).standard_normal(len(dense.rows))
    values = np.full((len(dense.sites), 2), np.nan)
    values[dense.rows, dense.labels] = y
    fit = lifmpi.estimate(dense.sites, values, variables=["a", "b"], family=family, cross=cross, threads=1)
    exact, rows = dense.maximum(y), []
    for name, truth in dense.truth.items():
        ends = fit.intervals[name]
        rows.append(
            [fit.estimates[name] - truth, exact[name] - truth, np.nan if ends is None else ends[0] <= truth <= ends[1]]
        )
    return rows, fit.converged, bool(fit.warnings)


def accuracy(fields=200, seed=0):
    def study(spread):
        for case, (_, _, further, *_) in CASES.items():
            found = spread(one_field, range(int(seed), int(seed) + int(fields)), case)
            ours, exact, covered = np.array([one[0] for one in found]).transpose(2, 1, 0)
            ratios = np.sqrt((ours**2).mean(axis=1) / (exact**2).mean(axis=1))
            rows = [
                [f"`{name}`", f"{ratio:.3f}", f"{100 * np.nanmean(own):.1f}", np.isnan(own).sum()]
                for name, ratio, own in zip(COMMON | further, ratios, covered, strict=True)
            ]
            title = f"{case}: {sum(one[1] for one in found)} converged, {sum(one[2] for one in found)} with a warning"
            print_table(title, ["Parameter", "RMSE over exact", "Coverage (%)", "No interval"], rows)

    run_study(study)


def jura():
    """Return the data with Cd hidden at the validation sites, and the rows of those."""
    soil = pd.read_csv(DATA / "jura.csv").rename(columns={"Xloc": "x", "Yloc": "y"})
    return soil.assign(Cd=soil.Cd.where(soil.validation == 0)), soil[soil.validation == 1]


GSTAT = """
suppressMessages({library(sp); library(gstat)})
soil <- read.csv("soil.csv"); targets <- read.csv("targets.csv"); models <- read.csv("models.csv")
coordinates(soil) <- ~x + y; coordinates(targets) <- ~x + y
metals <- unique(models$a); g <- NULL
for (name in metals) g <- gstat(g, name, as.formula(paste(name, "~ 1")), soil[!is.na(soil[[name]]), ])
for (i in seq_len(nrow(models))) g <- with(models[i, ], gstat(
    g, unique(c(a, b)), model = vgm(second, "Sph", long, add.to = vgm(first, "Exp", short, nugget))))
found <- predict(g, targets, debug.level = 0)
write.csv(found@data[c(paste0(metals, ".pred"), paste0(metals, ".var"))], row.names = FALSE)
"""


def gstat(rscript="Rscript"):
    """gstat predicts a measurement, nugget included, so the targets lie beside the sites and not on them."""
    soil, hidden = jura()
    fit = lifmpi.estimate(soil[["x", "y"]], soil, variables=METALS, family="exponential+spherical")
    found, targets = fit.estimates, hidden[["x", "y"]] + 0.003

    def entry(size, link, a, b):
        return np.sqrt(found[f"{size}:{a}"] * found[f"{size}:{b}"]) * found.get(f"{link}:{a}:{b}", 1)

    kinds = ("variance.1", "correlation.1"), ("variance.2", "correlation.2"), ("nugget", "nugget_correlation")
    pairs = [(a, b) for at, a in enumerate(METALS) for b in METALS[at:]]
    rows = [[*pair, *(entry(*kind, *pair) for kind in kinds), found["range.1"], found["range.2"]] for pair in pairs]
    models = pd.DataFrame(rows, columns=["a", "b", "first", "second", "nugget", "short", "long"])
    with tempfile.TemporaryDirectory() as folder:
        for name, table in {"soil": soil, "targets": targets, "models": models}.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "run.R").write_text(GSTAT)
        printed = subprocess.run([rscript, "run.R"], cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    mean, variance = np.hsplit(pd.read_csv(io.StringIO(printed)).to_numpy(), 2)
    rows = []
    for neighbours in (sum(fit.counts.values()), None):
        given = {"family": fit.family, "method": "vecchia", "neighbours": neighbours, "fix": found}
        guess = lifmpi.estimate(soil[["x", "y"]], soil, variables=METALS, **given).predict(
            targets, neighbours=neighbours
        )
        gap, ratio = np.abs(guess.mean - mean) / np.sqrt(variance), guess.sd_observed / np.sqrt(variance)
        rows.append([neighbours or "default", f"{gap.max():.1g}", f"{ratio.min():.4f} to {ratio.max():.4f}"])
    print_table("Beside gstat", ["Neighbours", "Means differ by at most, in sd", "Our sd over gstat's"], rows)


def published():
    (soil, hidden), rows = jura(), []
    for variables, family in ((["Cd"], "matern"), (METALS, "matern"), (METALS, "exponential+exponential")):
        cells = [", ".join(variables), f"`{family}`"]
        for transform in ("none", "log"):
            options = {"variables": len(variables) > 1, "family": family, "transform": transform}
            guess = lifmpi.estimate(soil[["x", "y"]], soil[variables], **options).predict(hidden[["x", "y"]])
            maps = [one.reshape(len(hidden), -1)[:, 0] for one in (guess.mean, guess.median) if one is not None]
            cells += [f"{np.abs(one - hidden.Cd).mean():.3f}" for one in maps]
        rows.append(cells)
    print_table("MAE of Cd", ["Variables", "Family", "As it is", "On logs: `mean`", "On logs: `median`"], rows)
    table, rows = pd.read_csv(DATA / "kaust2022" / "3a_1.csv.gz"), []
    given, hidden = table.assign(z1=table.z1.where(table.test == 0)), table[table.test == 1]
    for variables, cross in ((["z1"], None), (["z2"], None), (["z1", "z2"], "coregional"), (["z1", "z2"], "matern")):
        fit = lifmpi.estimate(given[["x", "y"]], given[variables], variables=bool(cross), cross=cross)
        errors = fit.predict(hidden[["x", "y"]]).mean.reshape(len(hidden), -1)[:, 0] - hidden.z1
        shapes = [
            ", ".join(f"{value:.3f}" for name, value in fit.estimates.items() if name.startswith(stem))
            for stem in ("smoothness", "range", "correlation")
        ]
        rows.append(
            [", ".join(variables), cross or "", *shapes, f"{np.sqrt(np.mean(errors**2)):.4f}" * ("z1" in variables)]
        )
    print_table("KAUST 3a_1", ["Variables", "`--cross`", "smoothness", "range", "correlation", "RMSE of z1"], rows)


if __name__ == "__main__":
    studies = {"accuracy": accuracy, "gstat": gstat, "published": published}
    if sys.argv[1:2] not in ([name] for name in studies):
        sys.exit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
