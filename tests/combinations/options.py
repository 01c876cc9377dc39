"""The options, and a seeded set of cases in which every pair of them meets."""

import itertools
import random

from lifmpi.model import capabilities as table

GEOMETRIES = {"line": (1, False), "plane": (2, False), "lattice": (2, False), "space": (3, False)}
GEOMETRIES |= {"sphere": (2, True), "ocean": (3, True)}
SINGLE = ["matern", "exponential", "gaussian", "powered-exponential", "rational-quadratic", "spherical", "wendland"]
OPTIONS = {
    "geometry": [*GEOMETRIES],
    "time": ["", "gneiting", "separable", "metric"],
    "values": ["one", "replicates", "replicates with gaps", "variables", "variables, cross matern"],
    "covariate": ["", "number", "class", "raster"],
    "sites": ["distinct", "repeated", "with known noise"],
    "family": [*SINGLE, "exponential+exponential", "matern+spherical", "auto"],
    "anisotropy": ["none", "axes", "rotated", "layered"],
    "mean": ["constant", "zero", "linear", "per-replicate"],
    "transform": ["none", "log", "sqrt", "boxcox", "logit", "normal-score"],
    "method": [
        *(f"--method {name}" for name in ("lif", "vecchia", "krylov", "score", "sps")),
        *("--finish never", "--filter polynomial", "--filter none", "--binning rectangular --bins 2", "--regions 2"),
    ],
    "regression": ["gls", "ols", "ridge"],
    "command": ["predict", "map"],
    "targets": ["--at", "--grid", "--over cells", "--over polygons", "--fill"],
    "limit": ["", "--mask", "--max-distance"],
    "question": ["", "--quantiles 0.1,0.9", "--exceeds 2", "--samples 2", "--neighbours 200"],
    "out": [".csv", ".h5", ".nc", ".tif", ".gpkg"],
    "validate": ["", "--folds one-out", "--folds gaps", "--folds blocks --refit", "--groups group"],
}
FLAT = ("plane", "lattice", "sphere")
# What an option needs of the files that a case has, or of its command. These are no limits of lifmpi's.
NEEDS = [
    ("covariate", ["raster"], "geometry", [*FLAT, "space", "ocean"]),
    ("limit", ["--mask"], "geometry", [*FLAT, "space", "ocean"]),
    ("targets", ["--over polygons"], "geometry", FLAT),
    ("targets", ["--over polygons"], "out", [".csv", ".gpkg"]),
    ("targets", ["--over polygons", "--grid"], "covariate", ["", "raster"]),
    ("targets", ["--fill"], "command", ["map"]),
    ("out", [".nc", ".tif"], "geometry", FLAT),
    ("out", [".nc", ".tif"], "targets", ["--at", "--grid", "--over cells"]),
    ("out", [".tif"], "time", [""]),
    ("out", [".gpkg"], "geometry", [*FLAT, "space", "ocean"]),
    ("method", ["--method score"], "geometry", ["line", "lattice"]),
    ("method", ["--method score"], "sites", ["distinct", "with known noise"]),
    ("method", ["--method score"], "values", ["one", "replicates", "variables"]),
    ("method", ["--method score"], "targets", ["--at", "--grid", "--over cells", "--over polygons"]),
    ("method", ["--method score"], "validate", ["", "--folds one-out", "--folds gaps", "--groups group"]),
    ("values", ["variables, cross matern"], "family", ["matern", "auto"]),
    ("mean", ["per-replicate"], "values", ["replicates", "replicates with gaps", "variables"]),
    ("question", ["--neighbours 200"], "command", ["predict"]),
]


def features(case):
    """Return what the table of capabilities knows of a case, which may be incomplete."""
    found, words = set(), case.get("method", "").split()
    found |= {word for word in words if word.startswith("--")} | {" ".join(words[:2])}
    found -= {"--method"}
    found |= {f"--{name} {case[name]}" for name in ("anisotropy", "mean", "regression") if name in case}
    if "geometry" in case:
        dim, lonlat = GEOMETRIES[case["geometry"]]
        found |= {table.geometry(dim, lonlat)}
        found |= {table.METRIC_IN_FOUR} if case.get("time") == "metric" and dim + lonlat > 2 else set()
    if (case.get("time"), case.get("anisotropy")) == ("metric", "layered"):  # which is so whatever the data are
        found |= {table.METRIC_IN_FOUR}
    family, question = case.get("family", ""), case.get("question", "").split()[:1]
    is_average = case.get("targets", "").startswith("--over")
    holds = {
        table.TIME: case.get("time"),
        f"--space-time {case.get('time')}": case.get("time"),
        table.SEVERAL: case.get("values", "").startswith("variables"),
        table.NESTED: "+" in family,
        table.COMPACT: "spherical" in family or "wendland" in family,
        "--noise-sd": case.get("sites") == "with known noise",
        "--over": is_average,
        table.TRANSFORMED_AVERAGE: is_average and case.get("transform", "none") != "none",
    }
    found |= {f"predict {flag}" if flag in ("--samples", "--neighbours") else flag for flag in question}
    return found | {feature for feature, is_so in holds.items() if is_so}


def refusals(case):
    """Return the messages with which the table refuses it."""
    found = features(case)
    return [
        one.message.format(other=other, word=other.split()[-1])
        for one in table.CONFLICTS
        if one.feature in found
        for other in one.others
        if other in found
    ]


def has_its_files(case):
    return all(case.get(name) not in levels or case.get(other, fits[0]) in fits for name, levels, other, fits in NEEDS)


def pairs_of(case):
    return {frozenset(pair) for pair in itertools.combinations(case.items(), 2)}


def completed(case, wanted, generator):
    """Choose the other options one by one, each to bring many `wanted` pairs and no further refusal."""
    case, allowed = dict(case), len(refusals(case))
    for name in generator.sample([*OPTIONS], len(OPTIONS)):
        trials = [] if name in case else [case | {name: level} for level in OPTIONS[name]]
        sound = [one for one in trials if has_its_files(one) and len(refusals(one)) == allowed]
        if trials and not sound:
            return None
        gains = [sum(frozenset([(name, one[name]), pair]) in wanted for pair in case.items()) for one in sound]
        case = (
            max(zip(gains, sound, strict=True), key=lambda found: found[0] + generator.random())[1] if trials else case
        )
    return {name: case[name] for name in OPTIONS}


def cases(seed):
    """Yield cases that run, until each pair that can has met in one. Then one for each pair that is refused."""
    generator, singles = random.Random(seed), [(name, level) for name in OPTIONS for level in OPTIONS[name]]
    pairs = [dict(pair) for pair in itertools.combinations(singles, 2) if pair[0][0] != pair[1][0]]
    pairs = [pair for pair in generator.sample(pairs, len(pairs)) if has_its_files(pair)]
    wanted = {frozenset(pair.items()) for pair in pairs if not refusals(pair)}
    for pair in sorted(pairs, key=lambda pair: bool(refusals(pair))):
        if frozenset(pair.items()) not in wanted and not refusals(pair):
            continue
        # A pair that is refused through a third option, whatever that is, finds no case.
        if case := next(filter(None, (completed(pair, wanted, generator) for _ in range(30))), None):
            wanted -= pairs_of(case)
            yield case
