#!/usr/bin/env bash
# Sets up .venv if need be, then runs lint, type checks, the serial tests, the MPI tests and a check of the wheel.
# MPI=openmpi tests under Open MPI, in .venv-openmpi. VENV names another environment.
set -euo pipefail
cd "$(dirname "$0")/.."
MPI=${MPI:-mpich}
VENV=${VENV:-$([ "$MPI" = mpich ] && echo .venv || echo ".venv-$MPI")}
[ -x "$VENV/bin/python" ] || python3 -m venv "$VENV"
"$VENV/bin/python" -m pip install --quiet --editable ".[$MPI,test]"
PATH=$(cd "$VENV/bin" && pwd):$PATH
export OPENBLAS_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe PRTE_MCA_hwloc_default_binding_policy=none

ruff check .
ruff format --check .
mypy
pytest -q -rs --numprocesses 2 --dist loadfile
MPIEXEC_TIMEOUT=400 mpirun -n 3 python -m pytest -q --with-mpi -p no:cacheprovider tests/parallel/test_collective.py
# Uncompiled, the kernels check every index.
NUMBA_DISABLE_JIT=1 pytest -q -W "ignore:overflow encountered in scalar" tests/core/test_filters.py tests/methods/test_loss.py \
    -k "least_norm or gaussian and (inverse_covariance or conditional-spatial)"
scripts/check_wheel.sh
