#!/usr/bin/env bash
# Sets up .venv if need be, then runs lint, type checks, a build of the site, the tests and a check of the wheel.
set -euo pipefail
cd "$(dirname "$0")/.."
export OPENBLAS_NUM_THREADS=1
# The tests start hundreds of processes. Python keeps the bytecode of what they use, and pip need not compile the rest.
export PYTHONDONTWRITEBYTECODE= PIP_COMPILE=0
# Installing, compiling and the static checks take one core each, so they run side by side.
scripts/checks/wheel.sh &
wheel=$!
trap wait EXIT
source scripts/environment.sh test

python -m lifmpi simulate --n 300 --quiet --out "$VENV/warm.csv" > /dev/null
python -m lifmpi fit "$VENV/warm.csv" --quiet > /dev/null &
ruff check .
ruff format --check .
mypy
mkdocs build --site-dir "$VENV/site"
pytest -q -rs --numprocesses 2 --dist loadfile --no-loadscope-reorder
# Uncompiled, the kernels check every index.
NUMBA_DISABLE_JIT=1 pytest -q -W "ignore:overflow encountered in scalar" tests/sites/test_filters.py tests/estimators/test_loss.py \
    -k "least_norm or gaussian and (inverse_covariance or conditional-spatial) or nested and none and conditional" &
uncompiled=$!
MPIEXEC_TIMEOUT=400 mpirun -n 3 python -m pytest -q --with-mpi -p no:cacheprovider tests/parallel/test_collective.py tests/*/test_spread_*.py
wait "$uncompiled"
wait "$wheel"
