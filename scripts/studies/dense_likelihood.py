"""Exact Matérn fields and their maximum likelihood fits, from SciPy alone: the reference of the accuracy study."""

import numpy as np
from scipy import sparse, special
from scipy.linalg import blas, lapack

NODES = 1500  # a cubic through so many distances gives the correlation to about 1e-10
SHAPE = ("range", "smoothness", "nugget")
# Of the search: log range, log smoothness, and the nugget over the variance.
LOW, HIGH = np.array([-np.inf, np.log(0.05), 0.0]), np.array([np.log(100.0), np.log(8.0), np.inf])


def matern(r, smoothness):
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * r**smoothness * special.kv(smoothness, r)


class DenseModel:
    """Distinct sites, with the true parameters. All fields share the factorisation at the truth."""

    def __init__(self, sites, truth):
        self.count, self.truth = len(sites), truth
        later, earlier = np.tril_indices(self.count)  # the order of LAPACK's packed upper triangle
        self.diagonal = later == earlier
        self.distances = np.where(self.diagonal, 1.0, np.linalg.norm(sites[later] - sites[earlier], axis=1))
        logs = np.log(self.distances)
        spacing = np.ptp(logs) / (NODES - 5)
        self.nodes = np.exp(logs.min() + spacing * (np.arange(NODES) - 2))
        t, cell = np.modf((logs - logs.min()) / spacing + 2)
        cubic = [-t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6]
        columns = (cell[:, None] + np.arange(-1, 3)).astype(np.int32).ravel()
        weights = (np.column_stack(cubic) * ~self.diagonal[:, None]).ravel()
        starts = np.arange(0, len(weights) + 1, 4, dtype=np.int32)
        self.interpolate = sparse.csr_array((weights, columns, starts), shape=(len(logs), NODES))
        self.start = np.array([*np.log([truth["range"], truth["smoothness"]]), truth["nugget"] / truth["variance"]])
        self._at_start = self._matrices(self.start)
        exact = np.where(self.diagonal, 1 + self.start[2], matern(self.distances / truth["range"], truth["smoothness"]))
        self._factor = self._cholesky(exact)

    def field(self, generator):
        return np.sqrt(self.truth["variance"]) * generator.standard_normal(self.count) @ self._factor

    def fit(self, values, fixed=()):
        """Climb from the truth by scoring, with a constant mean and the variance profiled out."""
        position, here = self.start, self._score(values, self._at_start)
        for _ in range(60):
            height, slope, information, variance, variance_slope = here
            held = np.isin(SHAPE, fixed) | ((position <= LOW) & (slope < 0)) | ((position >= HIGH) & (slope > 0))
            step = _newton(information, slope, ~held)
            held |= ((position <= LOW) & (step < 0)) | ((position >= HIGH) & (step > 0))
            step = _newton(information, slope, ~held)
            if slope @ step < 2e-3:  # within a twentieth of a standard error; the last step needs no evaluation
                last = np.clip(position + step, LOW, HIGH)
                variance *= np.exp(variance_slope @ (last - position))
                shape = np.exp(last[0]), np.exp(last[1]), last[2] * variance
                return {"variance": variance, **dict(zip(SHAPE, shape, strict=True))}
            step /= max(1.0, 2 * np.abs(step[:2]).max())
            for share in 0.5 ** np.arange(12):
                trial = np.clip(position + share * step, LOW, HIGH)
                matrices = self._matrices(trial)
                if matrices and (here := self._score(values, matrices))[0] > height:
                    position = trial
                    break
            else:
                break
        raise RuntimeError("the dense likelihood did not converge")

    def _cholesky(self, packed):
        factor, failed = lapack.dpotrf(lapack.dtpttr(self.count, packed)[0], overwrite_a=True)
        return None if failed else factor

    def _matrices(self, position):
        """Return log det K, and packed K⁻¹, ∂K and tr(K⁻¹ ∂K); None if K is singular."""

        def correlation(at):
            return matern(self.nodes / np.exp(at[0]), np.exp(at[1]))

        packed = self.interpolate @ correlation(position)
        packed[self.diagonal] = 1 + position[2]
        factor = self._cholesky(packed)
        if factor is None:
            return None
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        inverse = lapack.dtrttp(lapack.dpotri(factor, overwrite_c=True)[0])[0]
        changes = [(correlation(position + h) - correlation(position - h)) / 2e-4 for h in 1e-4 * np.eye(3)[:2]]
        slopes = [self.interpolate @ change for change in changes]
        traces = np.array([*(2 * (inverse @ slope) for slope in slopes), inverse[self.diagonal].sum()])
        return log_determinant, inverse, slopes, traces

    def _score(self, values, matrices):
        """Return the log-likelihood, its slope, the average information, and the best variance with its log slope."""
        log_determinant, inverse, slopes, traces = matrices

        def times(packed, vector):
            return blas.dspmv(self.count, 1.0, packed, vector)

        weights = times(inverse, np.ones(self.count))
        residuals = values - weights @ values / weights.sum()
        solved = times(inverse, residuals)
        variance = residuals @ solved / self.count
        moved = np.array([*(times(slope, solved) for slope in slopes), solved])
        forms = moved @ solved / variance
        products = moved @ np.array([times(inverse, vector) for vector in moved]).T / variance
        information = (products - np.outer(forms, forms) / self.count) / 2
        height = -(self.count * np.log(variance) + log_determinant) / 2
        return height, (forms - traces) / 2, information, variance, -forms / self.count


def _newton(information, slope, free):
    step = np.zeros(len(slope))
    step[free] = np.linalg.solve(information[np.ix_(free, free)], slope[free])
    return step
