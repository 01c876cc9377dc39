#!/usr/bin/env bash
# Runs the serial tests in a new environment: at the lower bounds of pyproject.toml, or with the newest of everything.
#     scripts/checks/versions.sh lowest|newest [PYTHON] [pytest's arguments]
set -euo pipefail
cd "$(dirname "$0")/../.."
which=${1:?give lowest or newest} python=${2:-python3}
shift $(($# < 2 ? $# : 2))
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"$python" -m venv "$folder/venv"
# The tools of the tests themselves, on the last lines of the extras, stay free.
if [ "$which" = lowest ]; then
    grep -vE '^(test|docs|benchmark|requires|mpich|openmpi)' pyproject.toml | grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' |
        sed -E 's/\[.*\]//; s/>=/==/'
fi > "$folder/pins.txt"
"$folder/venv/bin/python" -m pip install --quiet --constraint "$folder/pins.txt" --editable ".[all,mpich]" \
    pytest pytest-mpi pytest-timeout pytest-xdist hypothesis geopandas cftime ipykernel
PATH=$folder/venv/bin:$PATH OPENBLAS_NUM_THREADS=1 pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
