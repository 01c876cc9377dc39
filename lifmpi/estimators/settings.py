"""The methods, and what can be set for each."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

from lifmpi.model.candidates import AUTO, VARYING
from lifmpi.model.capabilities import OWN_BINS, STATIONARY, refuse_conflicts
from lifmpi.system.errors import InputError, check_count, check_number, unknown_name

FILTERS = ("conditional", "polynomial", "laplacian", "none")
FINISHES = ("auto", "never", "always")
BINNINGS = ("levels", "spatial", "rectangular", "uniform", "nonuniform")
BIN_WEIGHTS = ("equal", "inverse-size")
REGRESSIONS = ("gls", "ols", "ridge")
BLOCKINGS = ("spatial", "random")
FEWEST_SITES_A_REGION = 20  # about one neighbourhood
MAX_NEIGHBOURS = 1000  # a site then takes about 0.1 s
MAX_ORDER = 8  # differences of a higher order lose all digits
MAX_PROBES = 10_000  # their error is then 1% of a standard error


class Settings:
    """`module` has a function `fit(problem, settings)` that returns an `Estimate`."""

    name: ClassVar[str]
    module: ClassVar[str]
    regression: str
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        valid = [field.name for field in dataclasses.fields(cls)]
        for keyword in keywords:
            if keyword not in valid:
                raise unknown_name(f"{cls.__name__} keyword", keyword, valid)
        return super().__new__(cls)

    def _check_regression(self) -> None:
        if self.regression not in REGRESSIONS:
            raise unknown_name("regression", self.regression, REGRESSIONS)
        refuse_conflicts({f"--method {self.name}", f"--regression {self.regression}"})

    def _follows_likelihood(self) -> bool:
        """Say whether the likelihood may take over, which stations and the few passes over many sites need."""
        return False

    def _features(self) -> set[str]:
        """Return what the table of capabilities needs to know: the flags that were given, and the words chosen."""
        features = {f"--method {self.name}"}
        for option in dataclasses.fields(self):
            flag, value = "--" + option.name.replace("_", "-"), getattr(self, option.name)
            if isinstance(value, str):
                features.add(f"{flag} {value}")
            if not isinstance(value, str | numbers.Real | None) or value != option.default:
                features.add(flag)
        return features | {f"--vary {word}" for word in (getattr(self, "vary", None) or "").split(",") if word}


@dataclass(frozen=True, kw_only=True)
class LIF(Settings):
    """The local inversion-free estimator. What is None is chosen from the data.

    It maximises Σ_bins w · (yᵀKy - ½‖K‖²), where y are a bin's filtered values and K is their covariance.
    L-BFGS-B searches the loss of all bins. The Vecchia likelihood then takes the last steps if `finish` says so.

    Parameters
    ----------
    filter : "conditional", "polynomial", "laplacian" or "none"
    order : of a polynomial or Laplacian filter
    neighbours : other sites in a row of the filter
    bins : their number, a label for each of the n sites, or a list with the row numbers (from 0) of each bin
    bin_size : sites in a bin, in place of `bins`
    binning : "levels", "spatial", "rectangular", "uniform" or "nonuniform". The default is "levels", but "spatial"
        with another filter, `bins`, `overlap` or `bin_weights`.
    overlap : the share of its width by which each bin grows
    bin_weights : the w: "equal", "inverse-size", or a number for each of the bins given
    finish : "never" for LIF's own optimum, or "always" for the likelihood's. After the conditional filter, "auto" takes
        the likelihood's where that is cheap, disagrees with LIF, or is clearly more precise.
    regions : let the parameters vary over so many regions. "auto" chooses the number, or none if nothing changes.
    vary : which do, among "variance", "range", "anisotropy" and "nugget": the first two, or with "auto" all that can
    penalty : the weight on their differences between regions
    regression : "gls" or "ols" for the mean's coefficients, or "ridge" to shrink those of the covariates towards 0

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((400, 2))
    >>> values = lifmpi.simulate(coords, parameters={"nugget": 0.1})
    >>> lifmpi.estimate(coords, values, method=lifmpi.LIF(filter="polynomial", bins=4)).settings["bins"]
    4
    """

    name = "lif"
    module = "lifmpi.estimators.lif.lif_fit"

    filter: str = "conditional"
    order: int | None = None
    neighbours: int | None = None
    bins: Any = None
    bin_size: int | None = None
    binning: str | None = None
    overlap: float = 0.0
    bin_weights: Any = "equal"
    finish: str = "auto"
    regions: int | str | None = None
    vary: Any = None
    penalty: float | None = None
    regression: str = "gls"

    def __post_init__(self) -> None:
        self._check_regression()
        if self.filter not in FILTERS:
            raise unknown_name("filter", self.filter, FILTERS)
        if self.finish not in FINISHES:
            raise unknown_name("finish", self.finish, FINISHES)
        if self.binning not in (None, *BINNINGS):
            raise unknown_name("binning", self.binning, BINNINGS)
        if isinstance(self.bin_weights, str) and self.bin_weights not in BIN_WEIGHTS:
            raise unknown_name("bin weights", self.bin_weights, BIN_WEIGHTS)
        check_count("order", self.order, 1, MAX_ORDER)
        check_count("neighbours", self.neighbours, 1, MAX_NEIGHBOURS)
        check_count("bin_size", self.bin_size)
        check_number("overlap", self.overlap, 2.0)
        _check_regions(self)
        if not self.has_own_bins:
            check_count("bins", self.bins)
            if not isinstance(self.bin_weights, str):
                raise InputError("a weight for each bin needs the bins themselves: give `bins` as labels or as lists")
        refuse_conflicts(self._features() | _given({OWN_BINS: self.has_own_bins, STATIONARY: not self.regions}))

    def _follows_likelihood(self) -> bool:
        return not self._features() & {"--filter", "--bins", "--binning", "--overlap", "--bin-weights"}

    def _features(self) -> set[str]:
        """The flag `--binning` alone stands for the paper's ways, since compact bins go with everything."""
        return super()._features() - _given({"--binning": self.binning in ("levels", "spatial")})

    def _binning(self) -> str:
        return self.binning or ("levels" if self._follows_likelihood() else "spatial")

    @property
    def has_own_bins(self) -> bool:
        return hasattr(self.bins, "__len__") and not isinstance(self.bins, str)


@dataclass(frozen=True, kw_only=True)
class Vecchia(Settings):
    """Maximum Vecchia likelihood. What is None is chosen from the data.

    It maximises Σᵢ log p(yᵢ | the values at the nearest sites that come before i in a random order).

    Parameters
    ----------
    neighbours : how many such sites. With n - 1 this is the exact likelihood.
    regions, vary, penalty, regression : as in `LIF`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((400, 2))
    >>> values = lifmpi.simulate(coords, parameters={"nugget": 0.1})
    >>> lifmpi.estimate(coords, values, method=lifmpi.Vecchia(neighbours=15)).settings["neighbours"]
    15
    """

    name = "vecchia"
    module = "lifmpi.estimators.vecchia"

    neighbours: int | None = None
    regions: int | str | None = None
    vary: Any = None
    penalty: float | None = None
    regression: str = "gls"

    def __post_init__(self) -> None:
        self._check_regression()
        check_count("neighbours", self.neighbours, 1, MAX_NEIGHBOURS)
        _check_regions(self)
        refuse_conflicts(self._features() | _given({STATIONARY: not self.regions}))

    def _follows_likelihood(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class Krylov(Settings):
    """Maximum likelihood of a tapered covariance, by Krylov methods. What is None is chosen from the data.

    The covariance is multiplied by (1 - u)⁴ (1 + 4u), with u = distance / taper, and is 0 beyond u = 1.

    Parameters
    ----------
    taper : in the units of the coordinates, or in km on the sphere
    probes : random vectors, from which the log-determinant is estimated
    regression : "gls" or "ols", for the mean's coefficients

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((400, 2))
    >>> values = lifmpi.simulate(coords, parameters={"nugget": 0.1})
    >>> lifmpi.estimate(coords, values, method=lifmpi.Krylov(taper=0.5)).settings["taper"]
    0.5
    """

    name = "krylov"
    module = "lifmpi.estimators.krylov.tapered_fit"

    taper: float | None = None
    probes: int | None = None
    regression: str = "gls"

    def __post_init__(self) -> None:
        check_number("taper", self.taper, allow_zero=False)
        check_count("probes", self.probes, 1, MAX_PROBES)
        self._check_regression()


@dataclass(frozen=True, kw_only=True)
class Score(Settings):
    """The likelihood's score equations, for sites on a line or a full grid. What is None is chosen from the data.

    For each parameter it solves yᵀK⁻¹ ∂K K⁻¹y = tr(K⁻¹ ∂K), with the trace estimated.

    Parameters
    ----------
    probes : random vectors, from which the trace is estimated
    order : of the difference filter that speeds up the solves
    regression : as in `LIF`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.arange(200.0)
    >>> values = lifmpi.simulate(coords, parameters={"nugget": 0.1})
    >>> lifmpi.estimate(coords, values, method=lifmpi.Score(probes=32)).settings["probes"]
    32
    """

    name = "score"
    module = "lifmpi.estimators.score.score_fit"

    probes: int | None = None
    order: int | None = None
    regression: str = "gls"

    def __post_init__(self) -> None:
        self._check_regression()
        check_count("probes", self.probes, 1, MAX_PROBES)
        check_count("order", self.order, 0, MAX_ORDER)


@dataclass(frozen=True, kw_only=True)
class SPS(Settings):
    """Sparse precision selection. What is None is chosen from the data.

    In each block it finds a sparse precision matrix P by a penalised likelihood, and then minimises ‖P⁻¹ - K‖² over
    the parameters of the covariance K.

    Parameters
    ----------
    blocks, blocking : how many, and whether they are "spatial" or "random"
    penalty : the weight on the entries of P, which has no unit
    regions : in place of `blocks`: each spatial block then has estimates of its own
    regression : "ols", as in the paper, or "gls" under the fitted covariance

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((400, 2))
    >>> values = lifmpi.simulate(coords, parameters={"nugget": 0.1}, replicates=20)
    >>> lifmpi.estimate(coords, values, method=lifmpi.SPS(blocks=4)).settings["blocks"]
    4
    """

    name = "sps"
    module = "lifmpi.estimators.sps.sps_fit"

    blocks: int | None = None
    blocking: str = "spatial"
    penalty: float | None = None
    regions: int | None = None
    regression: str = "ols"

    def __post_init__(self) -> None:
        self._check_regression()
        check_count("blocks", self.blocks)
        check_count("regions", self.regions)
        check_number("penalty", self.penalty, allow_zero=False)
        if self.blocking not in BLOCKINGS:
            raise unknown_name("blocking", self.blocking, BLOCKINGS)
        refuse_conflicts(self._features())


def _given(features: dict[str, bool]) -> set[str]:
    return {feature for feature, holds in features.items() if holds}


METHODS: dict[str, type[Settings]] = {
    LIF.name: LIF,
    Vecchia.name: Vecchia,
    Krylov.name: Krylov,
    Score.name: Score,
    SPS.name: SPS,
}


def _check_regions(settings: LIF | Vecchia) -> None:
    """Leave `vary` as one text, whichever way it was given."""
    if not (isinstance(settings.regions, str) and settings.regions == AUTO):
        check_count("regions", settings.regions)
    check_number("penalty", settings.penalty)
    if (given := settings.vary) is None:
        return
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    for word in words if isinstance(words, list | tuple | set) and words else [given]:
        if not isinstance(word, str) or word not in VARYING:
            raise unknown_name("parameter to vary", word, VARYING)
    object.__setattr__(settings, "vary", ",".join(word for word in VARYING if word in words))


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
