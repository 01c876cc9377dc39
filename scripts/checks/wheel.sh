#!/usr/bin/env bash
# Installs the package from a wheel, with the core dependencies alone, and runs it outside the checkout: first with
# no MPI library, then from the checkout's git URL with one.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
python3 -m venv venv
mkdir source
cp -r "$checkout"/{pyproject.toml,README.md,lifmpi} source
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
venv/bin/pip install --quiet wheels/lifmpi-*.whl

venv/bin/lifmpi simulate --n 8000 --set nugget=0.01 --quiet --out field.h5
venv/bin/lifmpi fit field.h5 --quiet --out alone.h5
venv/bin/lifmpi predict alone.h5 --grid 20x20 --quiet --out map.csv
test "$(wc -l < map.csv)" -eq 401

if git -C "$checkout" rev-parse HEAD > /dev/null 2>&1; then
    venv/bin/pip install --quiet --force-reinstall --no-deps "git+file://$checkout"
fi
venv/bin/pip install --quiet mpich
venv/bin/mpirun -n 2 venv/bin/python -m lifmpi.fit field.h5 --quiet --out ranks.h5
venv/bin/python -c "
import lifmpi
alone, ranks = lifmpi.load('alone.h5'), lifmpi.load('ranks.h5')
assert ranks.ranks == 2 and alone.estimates == ranks.estimates"
echo "the wheel works, with and without MPI"
