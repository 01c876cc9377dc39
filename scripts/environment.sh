# Sourced in the checkout by start.sh and test.sh. Makes a virtual environment with the extras $1, and activates it.
# MPI=openmpi takes Open MPI in place of MPICH, in an environment of its own. VENV names another environment.
MPI=${MPI:-mpich}
VENV=${VENV:-$([ "$MPI" = mpich ] && echo .venv || echo ".venv-$MPI")}
[ -x "$VENV/bin/python" ] || python3 -m venv "$VENV"
if ! cmp -s pyproject.toml "$VENV/installed-$1.toml"; then
    echo "installing lifmpi[$MPI,$1] into $VENV" >&2
    "$VENV/bin/python" -m pip install --quiet --editable ".[$MPI,$1]" >&2
    cp pyproject.toml "$VENV/installed-$1.toml"
fi
PATH=$(cd "$VENV/bin" && pwd):$PATH
# Open MPI refuses root, and more ranks than cores, and binds a rank to one core. MPICH ignores these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe PRTE_MCA_hwloc_default_binding_policy=none
