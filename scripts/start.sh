#!/usr/bin/env bash
# Sets up .venv if need be, and runs `mpirun -n ${RANKS:-2} python -m lifmpi.fit` with the arguments given.
set -euo pipefail
pushd "$(dirname "$0")/.." > /dev/null
source scripts/environment.sh all
popd > /dev/null
exec mpirun -n "${RANKS:-2}" python -m lifmpi.fit "$@"
