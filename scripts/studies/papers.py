"""The tables of the LIF paper (1 to 7) and of the thesis (2.1 to 2.4), with lifmpi's figures beside theirs.

    [mpirun -n 8] python scripts/studies/papers.py [--tables 1 2.3] [--full]

By default the costly tables take fewer fields or smaller bins than the papers do, as their titles say.
"""

import replicates  # isort: skip

import argparse
import dataclasses

import numpy as np
import published_figures as published
from paper_experiments import Experiment, fit_one, fit_together, profiles

from lifmpi import LIF
from lifmpi.simulation.spectral import WAVES

HELD_RANGE = 10.0  # of Tables 1 to 3
PAPER_BOUNDS, THESIS_BOUNDS = (0.1, 50.0), (0.1, 15.0)
LEAST_KNOT = 1.0  # of Table 2.3's splines; a field whose estimate ends there is left out, like one on a bound


def polynomial(bins, binning="rectangular", order=2):
    return LIF(filter="polynomial", order=order, bins=bins, binning=binning)


def pair(centre, spread):
    return f"{centre:.3f} ± {spread:.3f}"


def moments(sample):
    return pair(sample.mean(), sample.std(ddof=1))


def listed(numbers):
    return ", ".join(f"{number:.3f}" for number in numbers)


def draw(job):
    experiment, count, simulator, number = job
    return experiment.fields(experiment.sites(), count, simulator, number)


def held_range_ratios(settings, experiment, fields):
    """Return ξ, the estimated over the true microergodic figure, for each field."""
    variances = profiles(experiment, experiment.sites(), fields, settings, [HELD_RANGE])[0][0]
    return variances * (experiment.ranges[0] / HELD_RANGE) ** (2 * experiment.smoothness)


def axis_ratios(experiment, fits):
    """Return ξ₁ and ξ₂, the same for each axis."""
    return fits[:, :1] * (experiment.ranges / fits[:, 1:]) ** (2 * experiment.smoothness)


def waves_row(case):
    """A sum of p waves adds v / p to the variance of ξ, where v is the variance of ξ over fields of a single wave.

    A Matérn frequency exceeds x / range with chance (1 + x²)^-ν. Rare ones make up v, so they are oversampled.
    """
    smoothness, length, order, delta, theirs = case
    experiment, generator, count = Experiment(100, 5, delta, smoothness, (length,)), np.random.default_rng(0), 1000
    step = np.log(1e9) / count
    chances = np.exp(-step * (np.arange(count) + 0.5))
    turns, phases = generator.uniform(0, 2 * np.pi, (2, count))
    frequencies = np.sqrt(chances ** (-1 / smoothness) - 1) / length * np.array([np.cos(turns), np.sin(turns)])
    waves = np.sqrt(2) * np.cos(experiment.sites() @ frequencies + phases)
    fields = np.hstack([waves, draw((experiment, 100, "auto", 0))])
    single, ours = np.split(held_range_ratios(polynomial(16, order=order), experiment, fields), [count])
    added, gaussian = step * chances @ single**2 - 1, ours.var(ddof=1)
    spreads = (f"{spread:.3f}" for spread in (theirs, gaussian**0.5, (gaussian + added / WAVES) ** 0.5))
    return [smoothness, order, delta, *spreads, f"{round(added / (theirs**2 - gaussian), -3):,.0f}"]


def table_2_3_rows(key, count):
    family, smoothness, delta = key
    experiments = [Experiment(100, 100, delta, smoothness, (length,), family) for length in (4, 7)]
    sites = experiments[0].sites()
    fields = np.hstack([experiment.fields(sites, count) for experiment in experiments])
    fits = fit_together(experiments[0], sites, fields, LIF(filter="none", bins=1), LEAST_KNOT, THESIS_BOUNDS[1])
    return [
        [*key, length, *error_cells(own, (length,), published.TABLE_2_3[key][length], LEAST_KNOT)]
        for length, own in zip((4, 7), np.split(fits, 2), strict=True)
    ]


def error_cells(fits, ranges, theirs, least=THESIS_BOUNDS[0]):
    """Return their and our mean ± root-mean-square error. As in the thesis, estimates on a bound are left out."""
    inside = fits[((least < fits[:, 1:]) & (fits[:, 1:] < THESIS_BOUNDS[1])).all(axis=1)]
    inside[:, 0] **= 0.5
    ours = zip(inside.mean(axis=0), np.sqrt(((inside - (1, *ranges)) ** 2).mean(axis=0)), strict=True)
    return [*(pair(*one) for both in zip(theirs, ours, strict=True) for one in both), len(fits) - len(inside)]


class Study:
    def __init__(self, spread, full):
        self.spread, self.full = spread, full
        self.fitted = self.unconverged = 0

    def fits(self, cases, count, start, bounds, simulator="auto"):
        """Return the variance and ranges of `count` fields for each pair of experiment and settings."""
        jobs = [(*case, start, bounds, simulator, number) for case in cases for number in range(count)]
        results = np.array(self.spread(fit_one, jobs))
        self.fitted += len(results)
        self.unconverged += int((results[:, -1] == 0).sum())
        return np.split(results[:, :-1], len(cases))

    def table_1(self):
        self._by_bins("Table 1", published.TABLE_1, 0.5, 5.0)

    def table_2(self):
        self._by_bins("Table 2", published.TABLE_2, 1.0, 2.5)

    def _by_bins(self, name, table, smoothness, length):
        waves, rows = 100 if self.full else 28, {}
        for delta in (1, 3):
            experiment = Experiment(100, 5, delta, smoothness, (length,))
            jobs = [(experiment, 100, "auto", 0), *((experiment, 1, "spectral", 1 + at) for at in range(waves))]
            fields = np.hstack(self.spread(draw, jobs))
            cells = {
                key: [polynomial(bins, key[2] if bins > 1 else "rectangular", key[0]) for bins in published.BINS]
                for key in table
                if key[1] == delta
            }
            distinct = list(dict.fromkeys(settings for row in cells.values() for settings in row))
            ratios = dict(zip(distinct, self.spread(held_range_ratios, distinct, experiment, fields), strict=True))
            for key, row in cells.items():
                ours, spectral = np.split(np.array([ratios[settings] for settings in row]), [100], axis=1)
                spreads = zip(table[key][1], ours.std(axis=1, ddof=1), spectral.std(axis=1, ddof=1), strict=True)
                means = np.mean(table[key][0]), ours.mean(), spectral.mean()
                rows[key] = [*key, *map(listed, spreads), listed(means)]
        title = f"{name}: standard deviation of ξ in the paper, over 100 Gaussian fields, and over {waves} spectral"
        header = ["Order", "δ", "Binning", *(f"b = {bins}" for bins in published.BINS), "Mean, over all b"]
        replicates.print_table(title, header, [rows[key] for key in table])

    def table_waves(self):
        cases = [
            (smoothness, length, *key[:2], figures[1][0])
            for table, smoothness, length in ((published.TABLE_1, 0.5, 5.0), (published.TABLE_2, 1.0, 2.5))
            for key, figures in table.items()
            if key[2] == "rectangular"
        ]
        header = ["ν", "Order", "δ", "Paper", "Gaussian fields", f"{WAVES:,} waves", "Waves that give the paper's"]
        title = "The standard deviation of ξ that the spectral simulator leads to, in 16 rectangular bins"
        replicates.print_table(title, header, self.spread(waves_row, cases))

    def table_3(self):
        rows = []
        for side, theirs in published.TABLE_3.items():
            rows.append([side])
            for delta, figures in zip((1, 3), theirs, strict=True):
                experiment = Experiment(side, 5, delta, 0.5, (5.0,))
                ratios = held_range_ratios(polynomial(1), experiment, draw((experiment, 100, "auto", 0)))
                rows[-1] += [pair(*figures), moments(ratios - 1)]
        header = ["Sites along a side", "δ = 1, paper", "ours", "δ = 3, paper", "ours"]
        replicates.print_table("Table 3: bias ± standard deviation of ξ, 100 fields", header, rows)

    def table_4(self):
        experiment = Experiment(100, 5, 1, 0.5, (1.5, 4.0))
        cases = [(experiment, polynomial(bins, binning)) for binning, bins in published.TABLE_4]
        self._by_axes("Table 4", ["Binning", "Bins"], published.TABLE_4, cases, 8, (10, 10))

    def table_7(self):
        cases = [(Experiment(40, 8, 0, nu, (5.0, 10.0)), polynomial(bins)) for nu, bins in published.TABLE_7]
        self._by_axes("Table 7", ["ν", "Bins"], published.TABLE_7, cases, 30, (4, 8))

    def _by_axes(self, name, labels, table, cases, count, start):
        count, rows = 100 if self.full else count, []
        for key, case, fits in zip(table, cases, self.fits(cases, count, start, PAPER_BOUNDS), strict=True):
            both = zip(table[key], axis_ratios(case[0], fits).T, strict=True)
            rows.append([*key, *(cell for theirs, ours in both for cell in (pair(*theirs), moments(ours)))])
        title = f"{name}: mean ± standard deviation, {count} fields"
        replicates.print_table(title, [*labels, "ξ₁, paper", "ours", "ξ₂, paper", "ours"], rows)

    def table_5(self):
        keys = [key for key in published.TABLE_5 if self.full or key[1] == 200]
        cases = [(Experiment(500, 25, 5, nu, (2.0, 5.0)), polynomial(bins)) for nu, bins in keys]
        rows = [
            [*key, listed(published.TABLE_5[key]), listed(axis_ratios(case[0], fits)[0])]
            for key, case, fits in zip(keys, cases, self.fits(cases, 1, (4, 8), PAPER_BOUNDS), strict=True)
        ]
        replicates.print_table("Table 5: ξ₁, ξ₂ of one field", ["ν", "Bins", "Paper", "Ours"], rows)

    def table_6(self):
        keys = [bins for bins in published.TABLE_6 if self.full or bins == 200]
        cases = [(Experiment(500, 500, 5, 1.0, (10.0, 20.0)), polynomial(bins)) for bins in keys]
        rows = [
            [bins, listed(published.TABLE_6[bins]), listed(fits[0])]
            for bins, fits in zip(keys, self.fits(cases, 1, (25, 40), PAPER_BOUNDS), strict=True)
        ]
        replicates.print_table("Table 6: variance and ranges of one field", ["Bins", "Paper", "Ours"], rows)

    def table_2_1(self):
        self._single_fields("Table 2.1", published.TABLE_2_1, 320)

    def table_2_2(self):
        self._single_fields("Table 2.2", published.TABLE_2_2, 1000)

    def _single_fields(self, name, table, side):
        settings = LIF(filter="none", bins=1) if self.full and side < 1000 else LIF(filter="none", bin_size=256)
        keys = [(*key, length) for key, row in table.items() for length in row]
        cases = [(Experiment(side, side, delta, nu, (length,), family), settings) for family, nu, delta, length in keys]
        rows = [
            [*key, listed(table[key[:3]][key[3]]), listed([fits[0, 0] ** 0.5, fits[0, 1]])]
            for key, fits in zip(keys, self.fits(cases, 1, None, THESIS_BOUNDS), strict=True)
        ]
        title = f"{name}: σ and range of one field, ours in {'one bin' if settings.bins else 'bins of 256'}"
        replicates.print_table(title, ["Family", "ν", "δ", "True range", "Thesis", "Ours"], rows)

    def table_2_3(self):
        count = 100 if self.full else 48
        rows = [row for two in self.spread(table_2_3_rows, list(published.TABLE_2_3), count) for row in two]
        header = ["Family", "ν", "δ", "True range", "σ, thesis", "ours", "Range, thesis", "ours", "On a bound"]
        replicates.print_table(f"Table 2.3: mean ± root-mean-square error, {count} fields", header, rows)

    def table_2_4(self):
        count, table = 100 if self.full else 5, published.TABLE_2_4
        base, settings = Experiment(100, 100, 0, 0, (4.0, 6.0)), LIF(filter="none", bins=1)
        cases = [(dataclasses.replace(base, family=f, smoothness=nu, delta=delta), settings) for f, nu, delta in table]
        rows = [
            [*key, *error_cells(fits, base.ranges, table[key])]
            for key, fits in zip(table, self.fits(cases, count, (2, 2), THESIS_BOUNDS), strict=True)
        ]
        header = ["Family", "ν", "δ", "σ, thesis", "ours", "Range 4, thesis", "ours", "Range 6, thesis", "ours"]
        title = f"Table 2.4: mean ± root-mean-square error, {count} fields"
        replicates.print_table(title, [*header, "On a bound"], rows)


def main(options, spread):
    study = Study(spread, options.full)
    for name in options.tables:
        getattr(study, "table_" + name.replace(".", "_"))()
    if study.fitted:
        print(f"{study.unconverged} of {study.fitted} searches did not converge.")


if __name__ == "__main__":
    names = ["1", "2", "waves", *"34567", "2.1", "2.2", "2.3", "2.4"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--full", action="store_true", help="the papers' replicates and bins: hours on one core")
    arguments = parser.parse_args()
    replicates.run_study(lambda spread: main(arguments, spread))
