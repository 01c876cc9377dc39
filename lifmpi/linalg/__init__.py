"""Small numerical building blocks, and the means of compiling. Start at `kernel.py`.

| Files | Job |
|---|---|
| `kernel.py`, `cache.py` | The decorators that compile with numba, and the cache on disk. |
| `lanes.py`, `triangles.py` | A SIMD vector of eight doubles, and eight triangular solves at once. |
| `scratch.py`, `buckets.py` | Aligned work space, and a counting sort. |
| `quadratic.py` | Small quadratic programs and symmetric matrices, for the optimisers. |
| `conjugate_gradients.py` | Block conjugate gradients. |
"""
