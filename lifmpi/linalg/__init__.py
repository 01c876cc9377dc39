"""Small numerical building blocks, and the means of compiling. Start at `kernel.py`.

| Files | Job |
|---|---|
| `kernel.py`, `arguments.py` | The decorators of compiled code, and how its arguments reach it. |
| `cache.py`, `loader.py` | Its object files on disk, and how they are linked. |
| `compiling.py`, `compiler/` | The child processes that compile with numba in a first run. |
| `lanes.py`, `triangles.py` | A SIMD vector of eight doubles, and eight triangular solves at once. |
| `scratch.py`, `buckets.py` | Aligned work space, and a counting sort. |
| `quadratic.py` | Small quadratic programs and symmetric matrices, for the optimisers. |
| `conjugate_gradients.py` | Block conjugate gradients. |
"""
