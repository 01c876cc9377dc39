"""How close do the fits come to exact maximum likelihood, and do their 95% intervals cover the truth?

    [mpirun -n 8] python scripts/studies/accuracy.py [--replicates 200] [--cache dense_fits.json]

The dense fits do not depend on lifmpi, so they are kept in the cache file, and a second run skips them.
"""

import replicates  # isort: skip

import argparse
import functools
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dense_likelihood import DenseModel

import lifmpi

METHODS = {"default": {}, "vecchia": {"method": "vecchia"}, "polynomial": {"filter": "polynomial"}}


@dataclass(frozen=True)
class Setting:
    """A Matérn field of variance 1 in the unit square. Its mean, 0, and all that is not `known` are estimated."""

    range: float
    smoothness: float
    nugget: float
    known: tuple[str, ...] = ()
    clusters: int = 0
    sites: int = 1000
    seed: int = 0

    @property
    def truth(self):
        return {"variance": 1.0, "range": self.range, "smoothness": self.smoothness, "nugget": self.nugget}


SETTINGS = {
    "rough": Setting(0.1, 0.5, 0.0, known=("nugget",), seed=1),
    "smooth": Setting(0.05, 2.0, 0.001, seed=2),
    "noisy": Setting(0.07, 1.0, 0.5, known=("smoothness",), seed=3),
    "clustered": Setting(0.1, 1.0, 0.05, clusters=25, seed=4),
}


@functools.lru_cache(maxsize=1)
def design(setting):
    generator = np.random.default_rng(setting.seed)
    sites = generator.random((setting.clusters or setting.sites, 2))
    if setting.clusters:
        sites = np.resize(sites, (setting.sites, 2)) + generator.normal(0, 0.03, (setting.sites, 2))
    return sites, DenseModel(sites, setting.truth)


def field(number, setting):
    return design(setting)[1].field(np.random.default_rng([setting.seed, 1 + number]))


def with_microergodic(values):
    return {**values, "microergodic": values["variance"] * values["range"] ** (-2 * values["smoothness"])}


def dense_fit(number, setting):
    return with_microergodic(design(setting)[1].fit(field(number, setting), setting.known))


def our_fit(number, setting, method):
    fix = {name: setting.truth[name] for name in setting.known}
    fit = lifmpi.estimate(design(setting)[0], field(number, setting), fix=fix, threads=1, **METHODS[method])
    intervals = {**fit.intervals, "intercept": fit.coefficients["intercept"]["interval"]}
    return {"estimates": fit.estimates, "intervals": intervals, "converged": fit.converged}


def dense_fits(spread, setting, count, path):
    cache = json.loads(path.read_text()) if path.exists() else {}
    fits = cache.setdefault(repr(setting), [])
    if len(fits) < count:
        fits += spread(dense_fit, range(len(fits), count), setting)
        path.write_text(json.dumps(cache))
    return fits[:count]


def root_mean_square_errors(estimates, name, truth):
    """Return that of the estimates, and that of their logarithms. A nugget can be 0, so it has only the first."""
    values = np.array([one[name] for one in estimates], dtype=float)
    errors = [values - truth] if name == "nugget" else [values - truth, np.log(values / truth)]
    return np.sqrt(np.mean(np.square(errors), axis=1))


def coverage(fits, name, truth):
    """Return the share of the intervals that hold the truth, and the number of fits that give none."""
    given = [fit["intervals"][name] for fit in fits if fit["intervals"][name]]
    share = f"{100 * np.mean([low <= truth <= high for low, high in given]):.1f}" if given else "–"
    return share + (f" [{len(fits) - len(given)}]" if len(given) < len(fits) else "")


def figures(numbers, digits):
    return format(numbers[0], digits) + "".join(f" ({number:{digits}})" for number in numbers[1:])


def study(options, spread):
    accuracy, covered, failures = [], [], []
    for label in options.settings:
        setting = SETTINGS[label]
        dense = dense_fits(spread, setting, options.replicates, options.cache)
        ours = [spread(our_fit, range(options.replicates), setting, method) for method in options.methods]
        failures.append([label, *(sum(not fit["converged"] for fit in fits) for fits in ours)])
        for name, truth in with_microergodic(setting.truth).items():
            if name not in setting.known:
                exact = root_mean_square_errors(dense, name, truth)
                errors = [root_mean_square_errors([fit["estimates"] for fit in fits], name, truth) for fits in ours]
                accuracy.append([label, name, figures(exact, ".3g"), *(figures(e / exact, ".3g") for e in errors)])
                covered.append([label, name, *(coverage(fits, name, truth) for fits in ours)])
        covered.append([label, "intercept", *(coverage(fits, "intercept", 0.0) for fits in ours)])
    title = f"Root-mean-square error (of the logarithm) over {options.replicates} fields, as a multiple of the exact"
    replicates.print_table(title, ["Setting", "Parameter", "Exact likelihood", *options.methods], accuracy)
    title = "Coverage of 95% intervals, in % [fits that call the parameter unidentified and give none]"
    replicates.print_table(title, ["Setting", "Parameter", *options.methods], covered)
    replicates.print_table("Fits that did not converge", ["Setting", *options.methods], failures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "lifmpi_dense_fits.json")
    replicates.run_study(functools.partial(study, parser.parse_args()))
