"""From a kernel's Python source to machine code. Only this folder imports numba, and only a first run imports it.

Start at `machine_code.py`. `arrays.py` and `lane_code.py` extend numba, and `__main__.py` compiles for other processes.
"""
