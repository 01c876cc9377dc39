"""The methods, and what can be set for each."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

from lifmpi.runtime.errors import InputError, check_count, check_number, unknown_name

FILTERS = ("conditional", "polynomial", "laplacian", "none")
BINNINGS = ("spatial", "rectangular", "uniform", "nonuniform")
BIN_WEIGHTS = ("equal", "inverse-size")
REGRESSIONS = ("gls", "ols")
BLOCKINGS = ("spatial", "random")
SIMULATORS = ("auto", "cholesky", "circulant", "sequential", "spectral")
MAX_NEIGHBOURS = 1000
MAX_ORDER = 8
MAX_PROBES = 10_000


class Settings:
    """`module` has a function `fit(problem, settings)` that returns an `Estimate`."""

    name: ClassVar[str]
    module: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        valid = [field.name for field in dataclasses.fields(cls)]
        for keyword in keywords:
            if keyword not in valid:
                raise unknown_name(f"{cls.__name__} keyword", keyword, valid)
        return super().__new__(cls)


@dataclass(frozen=True, kw_only=True)
class LIF(Settings):
    """The local inversion-free estimator. What is None is chosen from the data.

    `bins` is a number of bins, a label for each site, or a list with the row numbers (from 0) of each bin.
    `bin_weights` is "equal", "inverse-size", or a number for each of the bins given.
    With `regions`, variance and range vary over so many regions, and `penalty` weighs their differences.
    """

    name = "lif"
    module = "lifmpi.methods.lif.fit"

    filter: str = "conditional"
    order: int | None = None
    neighbours: int | None = None
    bins: Any = None
    bin_size: int | None = None
    binning: str = "spatial"
    overlap: float = 0.0
    bin_weights: Any = "equal"
    regions: int | None = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        if self.filter not in FILTERS:
            raise unknown_name("filter", self.filter, FILTERS)
        if self.binning not in BINNINGS:
            raise unknown_name("binning", self.binning, BINNINGS)
        if isinstance(self.bin_weights, str) and self.bin_weights not in BIN_WEIGHTS:
            raise unknown_name("bin weights", self.bin_weights, BIN_WEIGHTS)
        check_count("order", self.order, 1, MAX_ORDER)
        check_count("neighbours", self.neighbours, 1, MAX_NEIGHBOURS)
        check_count("bin_size", self.bin_size)
        check_number("overlap", self.overlap, 2.0)
        check_count("regions", self.regions)
        check_number("penalty", self.penalty)
        if self.penalty is not None and self.regions is None:
            raise InputError("the method lif uses --penalty only with --regions")
        if not self.has_own_bins:
            check_count("bins", self.bins)
            if not isinstance(self.bin_weights, str):
                raise InputError("a weight for each bin needs the bins themselves: give `bins` as labels or as lists")
        elif self.binning != "spatial" or self.overlap:
            raise InputError("bins that are given take no binning or overlap")
        if self.bins is not None and self.bin_size is not None:
            raise InputError("give --bins or --bin-size, not both")
        if self.order is not None and self.filter not in ("polynomial", "laplacian"):
            raise InputError(f"the filter '{self.filter}' has no --order: only polynomial and laplacian do")
        if self.neighbours is not None and self.filter not in ("conditional", "polynomial"):
            raise InputError(f"the filter '{self.filter}' takes no --neighbours: only conditional and polynomial do")

    @property
    def has_own_bins(self) -> bool:
        return hasattr(self.bins, "__len__") and not isinstance(self.bins, str)


@dataclass(frozen=True, kw_only=True)
class Vecchia(Settings):
    """The likelihood in which each site is conditioned on its nearest `neighbours` earlier in a random order."""

    name = "vecchia"
    module = "lifmpi.methods.vecchia"

    neighbours: int | None = None

    def __post_init__(self) -> None:
        check_count("neighbours", self.neighbours, 1, MAX_NEIGHBOURS)


@dataclass(frozen=True, kw_only=True)
class Krylov(Settings):
    """The likelihood of a covariance tapered to zero at the distance `taper`, by Krylov methods with random `probes`.

    `regression` is "gls" or "ols".
    """

    name = "krylov"
    module = "lifmpi.methods.krylov.fit"

    taper: float | None = None
    probes: int | None = None
    regression: str = "gls"

    def __post_init__(self) -> None:
        check_number("taper", self.taper, allow_zero=False)
        check_count("probes", self.probes, 1, MAX_PROBES)
        if self.regression not in REGRESSIONS:
            raise unknown_name("regression", self.regression, REGRESSIONS)


@dataclass(frozen=True, kw_only=True)
class Score(Settings):
    """Score equations with random `probes`, for sites on a line or a full grid, after a difference filter."""

    name = "score"
    module = "lifmpi.methods.score.fit"

    probes: int | None = None
    order: int | None = None

    def __post_init__(self) -> None:
        check_count("probes", self.probes, 1, MAX_PROBES)
        check_count("order", self.order, 0, MAX_ORDER)


@dataclass(frozen=True, kw_only=True)
class SPS(Settings):
    """Sparse precision selection in `blocks`, which are "spatial" or "random" by `blocking`.

    With `regions` in place of `blocks`, each spatial block has estimates of its own.
    """

    name = "sps"
    module = "lifmpi.methods.sps.fit"

    blocks: int | None = None
    blocking: str = "spatial"
    penalty: float | None = None
    regions: int | None = None

    def __post_init__(self) -> None:
        check_count("blocks", self.blocks)
        check_count("regions", self.regions)
        check_number("penalty", self.penalty, allow_zero=False)
        if self.blocking not in BLOCKINGS:
            raise unknown_name("blocking", self.blocking, BLOCKINGS)
        if self.regions is not None and (self.blocks is not None or self.blocking != "spatial"):
            raise InputError("with sps the --regions are the blocks: leave out --blocks and --blocking")


METHODS: dict[str, type[Settings]] = {
    LIF.name: LIF,
    Vecchia.name: Vecchia,
    Krylov.name: Krylov,
    Score.name: Score,
    SPS.name: SPS,
}


def settings_for(method: Any, options: dict[str, Any]) -> Settings:
    """Return the settings of a method given by name or as settings, with `options` in place."""
    if not isinstance(method, Settings):
        if not isinstance(method, str) or method not in METHODS:
            raise unknown_name("method", method, METHODS)
        method = METHODS[method]()
    for option in options:
        users = [name for name, kind in METHODS.items() if option in kind.__dataclass_fields__]
        if method.name not in users:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"the method {method.name} does not use {flag}: that is for {' and '.join(users)}")
    return dataclasses.replace(method, **options)


def option_names() -> list[str]:
    return list(dict.fromkeys(option for kind in METHODS.values() for option in kind.__dataclass_fields__))
