"""The refusal of collinear regressors, naming which to leave out."""

from collections.abc import Sequence

import numpy as np

from lifmpi.data import rules
from lifmpi.data.columns.names import listing
from lifmpi.system.errors import InputError


def check_collinearity(gram: np.ndarray, names: Sequence[str], may_shrink: bool = False) -> None:
    """Refuse regressors X, given as `gram` = X'X, of which some are a linear combination of others."""
    other_way = ". Or give --regression ridge, which takes any covariates" if may_shrink else ""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        flat = [name for name, norm in zip(names, norms, strict=True) if not norm]
        raise InputError(
            f"the regressor {listing(flat)} is constant, so it is collinear with the mean: leave it out{other_way}"
        )
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null_space = eigenvectors[:, eigenvalues < rules.COLLINEAR_EIGENVALUE]
    # A regressor takes part in a dependence if it has a share in the null space.
    involved = [name for name, share in zip(names, (null_space**2).sum(axis=1), strict=True) if share > 1e-8]
    if involved:
        needless = [names[at] for at in _redundant(null_space)]
        whose = f"the regressors {listing(involved)} are" if len(involved) <= 8 else "some regressors are"
        raise InputError(
            f"{whose} collinear, so their coefficients cannot be told apart: leave out "
            f"{listing(needless, len(needless))}, which the others determine{other_way}"
        )


def _redundant(null_space: np.ndarray) -> list[int]:
    """Return one regressor for each dependence, as late in the list as possible, so that the rest are independent."""
    found = []
    for _ in range(null_space.shape[1]):
        shares = (null_space**2).sum(axis=1)
        found.append(at := int(np.flatnonzero(shares > 1e-3 * shares.max())[-1]))
        null_space = null_space - np.outer(null_space @ null_space[at], null_space[at]) / shares[at]
    return sorted(found)
