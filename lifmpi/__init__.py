"""Fast covariance estimation and kriging for large Gaussian random fields.

The names in `__all__`, `map` and `Kriging` are the whole public interface. Every submodule is private, and may change.
"""

import importlib as _importlib

__version__ = "0.1.0"

# Loaded late, so that `lifmpi --help` and an idle rank import almost nothing.
_HOMES = {
    "map": "lifmpi.api.mapping",
    "estimate": "lifmpi.api.estimate",
    "simulate": "lifmpi.api.simulate",
    "detect": "lifmpi.api.detect",
    "doctor": "lifmpi.api.doctor",
    "load": "lifmpi.api.fit_result",
    "Fit": "lifmpi.api.fit_result",
    "Prediction": "lifmpi.prediction.results",
    "Validation": "lifmpi.validation.result",
    "Detection": "lifmpi.changepoints.result",
    "LIF": "lifmpi.estimators.settings",
    "Vecchia": "lifmpi.estimators.settings",
    "Krylov": "lifmpi.estimators.settings",
    "Score": "lifmpi.estimators.settings",
    "SPS": "lifmpi.estimators.settings",
    "Kriging": "lifmpi.api.regressor",
    "InputError": "lifmpi.system.errors",
}
# `import *` should neither hide the builtin `map` nor import scikit-learn.
__all__ = [name for name in _HOMES if name not in ("map", "Kriging")]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'lifmpi' has no attribute '{name}'")
    return getattr(_importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
