"""What does not go with what. Every refusal of a combination comes from this table. A test compares it with the docs.

A *feature* is a flag, a flag with its value, or a fact about the job, in the words that the docs use.
"""

from collections.abc import Collection
from dataclasses import dataclass

from lifmpi.system.errors import InputError

NESTED = "several structures"
COMPACT = "a compactly supported family"
LINE, PLANE, SPACE = "one coordinate", "two plane coordinates", "three plane coordinates"
SPHERE, SPHERE_AND_MORE = "--lonlat with two coordinates", "--lonlat with a third coordinate"
OWN_BINS = "bins given in Python"
TRANSFORMED_AVERAGE = "--over with a transform or a link"
TIME, METRIC_IN_FOUR = "--time", "--space-time metric in three dimensions or on the sphere"
SEVERAL = "--variables"
LINK, CENSORED = "a --response other than gaussian", "--censored likelihood"
LATENT = f"{LINK}, or {CENSORED}"
REPLICATES, TRANSFORM = "several --value columns", "--transform"
STATIONARY, ISOTROPIC = "a fit without --regions", "a model without anisotropy"
RESCALED = "regions by rescaling"


@dataclass(frozen=True)
class Conflict:
    feature: str
    others: tuple[str, ...]
    message: str  # may name the `{other}` feature that was met, or its last `{word}`


CONFLICTS = (
    Conflict(
        "--anisotropy rotated",
        (LINE, SPHERE, SPHERE_AND_MORE),
        "anisotropy 'rotated' needs two plane coordinates, or three: use 'axes', or project the sites",
    ),
    Conflict(
        "--anisotropy layered", (LINE, PLANE, SPHERE), "anisotropy 'layered' needs a third coordinate, such as depth"
    ),
    Conflict(
        SPHERE, ("--anisotropy axes",), "the sphere has a single range: leave out --anisotropy, or project the sites"
    ),
    Conflict(
        SPHERE_AND_MORE,
        ("--anisotropy none",),
        "a third coordinate beside longitude and latitude needs its own range: --anisotropy axes",
    ),
    Conflict(
        SPHERE_AND_MORE,
        (COMPACT,),
        "this family is a valid covariance in up to three dimensions, and the sphere with a third coordinate has "
        "four: use another --family, or project the sites",
    ),
    Conflict(
        SPHERE_AND_MORE,
        ("--method krylov",),
        "the method krylov tapers by one distance, which longitude, latitude and a third coordinate do not have: use "
        "--method lif or vecchia",
    ),
    Conflict(
        NESTED,
        ("--method krylov", "--method score", "--method sps"),
        "the method {word} fits a single structure: give one --family, or use --method lif or vecchia",
    ),
    Conflict(
        "--mean per-replicate",
        ("--method krylov", "--method score", "--method sps"),
        "the method {word} gives all replicates one mean: use --method lif or vecchia",
    ),
    Conflict(
        "--regression ridge",
        ("--method krylov", "--method score", "--method sps"),
        "the method {word} cannot integrate out the coefficients of a ridge regression: use --method lif or vecchia",
    ),
    Conflict(
        "--regression ridge",
        ("--filter", "--bins", "--binning", "--overlap", "--bin-weights"),
        "a ridge regression is fitted by the likelihood, which has no use for {other}: leave out one of the two",
    ),
    Conflict(
        SEVERAL,
        ("--method krylov", "--method score", "--method sps"),
        "the method {word} fits one variable: use --method lif or vecchia",
    ),
    Conflict(
        SEVERAL,
        ("--filter polynomial", "--filter laplacian", "--filter none"),
        "the filter '{word}' would mix the variables' units: leave out --filter",
    ),
    Conflict(
        SEVERAL,
        ("--regions", "--bins", "--binning", "--overlap", "--bin-weights", "--mean per-replicate", "--noise-sd"),
        "{other} is for one variable: leave it out, or fit the variables one at a time",
    ),
    Conflict(
        TIME,
        ("--method krylov", "--method score", "--method sps"),
        "the method {word} knows no time: use --method lif or vecchia",
    ),
    Conflict(
        TIME,
        (SPHERE_AND_MORE, "--regions", "--filter polynomial", "--filter laplacian"),
        "--time does not go with {other}: leave out one of the two",
    ),
    Conflict(
        COMPACT,
        ("--space-time gneiting", METRIC_IN_FOUR),
        "this family is no valid covariance under {other}: give --space-time separable, or another --family",
    ),
    Conflict(
        LATENT,
        (SEVERAL, REPLICATES, "--mean per-replicate"),
        "a response that is censored or not Gaussian is fitted to one column of values, and so without {other}",
    ),
    Conflict(
        LATENT,
        (
            *("--method krylov", "--method score", "--method sps", "--regions", "--regression ols"),
            *("--filter", "--bins", "--bin-size", "--binning", "--overlap", "--bin-weights", "--finish never"),
        ),
        "a response that is censored or not Gaussian is fitted by the likelihood of one covariance: leave out {other}",
    ),
    Conflict(
        LINK,
        (TRANSFORM, "--noise-sd", CENSORED),
        "{other} is for Gaussian values: leave out it or --response",
    ),
    Conflict(
        "--trials",
        tuple(f"--response {name}" for name in ("gaussian", "poisson", "negative-binomial", "gamma", "tweedie")),
        "--trials needs --response binomial, not {word}",
    ),
    Conflict(
        "--exposure",
        ("--response gaussian", "--response binomial", "--response gamma"),
        "--exposure needs --response poisson, negative-binomial or tweedie, not {word}",
    ),
    Conflict(NESTED, ("detect",), "detect takes a single structure: give one --family"),
    Conflict(
        COMPACT,
        ("detect",),
        "detect writes the covariance as a sum of damped waves, which cannot end at a finite range: use another "
        "--family, such as exponential",
    ),
    Conflict(
        "--regions",
        ("--filter polynomial", "--filter laplacian", "--filter none"),
        "--regions needs the conditional filter, not '{word}': leave out --filter",
    ),
    Conflict(
        "--regions",
        ("--bins", "--binning", "--overlap", "--bin-weights"),
        "--regions makes compact bins inside each region: leave out --bins, --binning, --overlap and --bin-weights, "
        "and use --bin-size if they should be larger or smaller",
    ),
    Conflict(
        "--regions",
        ("--blocks", "--blocking"),
        "with sps the --regions are the blocks: leave out --blocks and --blocking",
    ),
    Conflict("--penalty", (STATIONARY,), "this method uses --penalty only with --regions"),
    Conflict("--vary", (STATIONARY,), "--vary needs --regions: give a number of them, or auto"),
    Conflict(
        COMPACT,
        ("--vary range", "--vary anisotropy"),
        "this family is no valid covariance if its {word} varies: use another --family, such as exponential",
    ),
    Conflict(
        "--vary anisotropy",
        (ISOTROPIC,),
        "--vary anisotropy needs a model that has one: give --anisotropy rotated or axes, which the sphere cannot have",
    ),
    Conflict(OWN_BINS, ("--binning", "--overlap"), "bins that are given take no binning or overlap"),
    Conflict(
        "--binning levels",
        ("--bins", "--overlap", "--bin-weights"),
        "bins in levels count every pair once, and take no {other}: give --bin-size, or --binning spatial",
    ),
    Conflict("--bins", ("--bin-size",), "give --bins or --bin-size, not both"),
    Conflict(
        "--order",
        ("--filter conditional", "--filter none"),
        "the filter '{word}' has no --order: only polynomial and laplacian do",
    ),
    Conflict(
        "--neighbours",
        ("--filter laplacian", "--filter none"),
        "the filter '{word}' takes no --neighbours: only conditional and polynomial do",
    ),
    Conflict(
        "--method krylov",
        ("predict --neighbours",),
        "a krylov fit is kriged from all observations at once: leave out --neighbours",
    ),
    Conflict(
        "--method krylov",
        ("predict --samples",),
        "a krylov fit has a tapered covariance, from which no samples are drawn: use --method lif",
    ),
    Conflict("--over", ("--total",), "--total adds up targets, not averages: leave out --over, and use --mask or --by"),
    Conflict(
        "--over",
        (RESCALED,),
        "--over needs one covariance for a whole area, which these regions lack: fit again by lif or vecchia, with "
        "--regions auto or --vary",
    ),
    Conflict(
        TRANSFORMED_AVERAGE,
        ("--quantiles", "--exceeds"),
        "an average after a transform or link has no known distribution: leave out {word}, and draw --samples",
    ),
    Conflict(
        "--test cusum",
        ("--mean zero",),
        "cusum compares two averages, so a known mean is of no use to it: leave out --mean",
    ),
)


def geometry(dim: int, lonlat: bool) -> str:
    return (SPHERE_AND_MORE if dim == 3 else SPHERE) if lonlat else (LINE, PLANE, SPACE)[dim - 1]


def refuse_conflicts(features: Collection[str]) -> None:
    for conflict in CONFLICTS:
        for other in conflict.others if conflict.feature in features else ():
            if other in features:
                raise InputError(conflict.message.format(other=other, word=other.split()[-1]))
