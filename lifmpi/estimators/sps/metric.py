"""The norm in which ADMM measures the gap between its two copies of the precision matrix.

It is ‖E‖²_M = tr(E M E M) with M = I + F Fᵀ, where the few columns of F span the data. With one realisation y the
solution has P y ≈ 0. The plain Frobenius norm sees only a share 1/n of an error in that, and ADMM then needs hundreds
of eigendecompositions; this norm needs tens. In return, soft thresholding becomes a small lasso problem.
"""

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, kernel

MOST_DIRECTIONS = 8  # with more replicates the solution is denser, and the plain norm does as well
_STRETCH = 0.3  # the mean of Fᵢ·Fᵢ; much more, and coordinate descent stalls
_SWEEPS = 10


class Metric:
    def __init__(self, directions: np.ndarray, energies: np.ndarray) -> None:
        """Take the eigenvectors and eigenvalues of the sample covariance."""
        kept = len(energies) if len(energies) <= MOST_DIRECTIONS and energies.any() else 0
        self._basis = np.ascontiguousarray(directions[:, :kept])
        self._gains = _STRETCH * len(directions) * energies[:kept] / energies.sum()
        self._factor = self._basis * np.sqrt(self._gains)

    def congruence(self, matrix: np.ndarray, power: float) -> np.ndarray:
        """Return Mᵖ X Mᵖ for a symmetric X."""
        if not self._gains.size:
            return matrix.astype(float)
        scaled = self._basis * ((1 + self._gains) ** power - 1)
        half = _half_update(matrix @ scaled, self._basis, scaled)
        result = np.hstack([half, self._basis]) @ np.hstack([self._basis, half]).T
        result += matrix
        return result

    def norm(self, matrix: np.ndarray) -> float:
        image = matrix @ self._factor
        return float(
            np.sqrt(np.vdot(matrix, matrix) + 2 * np.vdot(image, image) + ((self._factor.T @ image) ** 2).sum())
        )

    def shrink(self, start: np.ndarray, target: np.ndarray, weights: np.ndarray, rho: float) -> np.ndarray:
        """Return the Z that minimises ⟨weights, |Z|⟩ + ρ/2 ‖Z - target‖²_M, by coordinate descent from `start`.

        The descent is cut short, since the next iteration of ADMM goes on from it.
        """
        factor = self._factor
        if not self._gains.size:
            limits = weights / rho
            return target - np.clip(target, -limits, limits)
        result = start.copy()
        image, active = result @ factor - target @ factor, np.empty(len(start) * (len(start) + 1) // 2, np.int32)
        # The first round admits no new entry: until the old ones have settled, nearly all would seem to be needed.
        for pull in (0.0, rho, rho):
            count = _find_active(result, target, weights, pull, factor, _half_update(image, factor, factor), active)
            _descend(
                result.ravel(), target.ravel(), weights.ravel(), rho, factor, image, factor.T @ image, active[:count]
            )
        return result


def _half_update(image: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Given X R, return the H for which (I + L Rᵀ) X (I + R Lᵀ) = X + H Lᵀ + L Hᵀ."""
    return image + left @ (right.T @ image) / 2


@kernel
def _find_active(
    sparse: Floats2, target: Floats2, weights: Floats2, rho: float, factor: Floats2, half: Floats2, active: Ints
) -> int:
    """List the entries of the lower triangle that are not zero, or should not be."""
    size, count = len(sparse), 0
    for i in range(size):
        for j in range(i + 1):
            slope = -target[i, j]
            for a in range(factor.shape[1]):
                slope += half[i, a] * factor[j, a] + factor[i, a] * half[j, a]
            if sparse[i, j] != 0 or rho * abs(slope) > weights[i, j]:
                active[count] = i * size + j
                count += 1
    return count


@kernel
def _descend(
    sparse: Floats,
    target: Floats,
    weights: Floats,
    rho: float,
    factor: Floats2,
    image: Floats2,
    core: Floats2,
    active: Ints,
) -> None:
    """Keep `image` = E F and `core` = Fᵀ E F up to date, where E = sparse - target."""
    size, rank = factor.shape
    state, count = 1, len(active)
    for _ in range(_SWEEPS):
        for left in range(count, 0, -1):
            # All entries pull on `core`, which makes a fixed order very slow: shuffle as the sweep goes.
            state = state * 48271 % 2147483647
            drawn = state % left
            at = active[drawn]
            active[drawn], active[left - 1] = active[left - 1], at
            i, j = at // size, at % size
            slope, first, second, across = sparse[at] - target[at], 1.0, 1.0, 0.0
            for a in range(rank):
                slope += image[i, a] * factor[j, a] + image[j, a] * factor[i, a]
                first += factor[i, a] ** 2
                second += factor[j, a] ** 2
                across += factor[i, a] * factor[j, a]
                for b in range(rank):
                    slope += factor[i, a] * core[a, b] * factor[j, b]
            curvature = first * second + (across**2 if i != j else 0.0)
            free, limit = sparse[at] - slope / curvature, weights[at] / (rho * curvature)
            value = free - min(max(free, -limit), limit)
            change = (value - sparse[at]) * (1.0 if i != j else 0.5)
            if change != 0:
                sparse[at] = sparse[j * size + i] = value
                for a in range(rank):
                    image[i, a] += change * factor[j, a]
                    image[j, a] += change * factor[i, a]
                    for b in range(rank):
                        core[a, b] += change * (factor[i, a] * factor[j, b] + factor[j, a] * factor[i, b])
            elif value == 0:
                count -= 1
                active[left - 1] = active[count]
