"""The factors of Gneiting's covariance as splines in u = (Δt / time_range)², with ψ = 1 + u^time_smoothness."""

from functools import lru_cache

import numpy as np

from lifmpi.model.kernels.lookup import NODES, splines


@lru_cache(maxsize=8)
def time_tables(time_smoothness: float, interaction: float, axes: int) -> np.ndarray:
    """Return those of 1 - ψ^(-axes/2), of 1 - ψ^-interaction, of log ψ, and of log u. All are 0 at u = 0."""
    log_u = np.log(NODES)
    power = np.exp(time_smoothness * log_u)
    log_psi, slope = np.log1p(power), time_smoothness * power / (1 + power)
    losses = [(-np.expm1(-one * log_psi), one * slope * np.exp(-one * log_psi)) for one in (axes / 2, interaction)]
    return splines(*losses, (log_psi, slope), (log_u, np.ones(len(log_u))))
