#!/bin/bash
# A fit or a map on ranks x threads that goes back into the queue before its time runs out, and then resumes.
#
#     sbatch jobs/fit.sbatch canopy.csv --coords x,y --value height --out fit.h5
#     sbatch jobs/fit.sbatch map canopy.csv --coords x,y --value height --out height.tif
#
# The arguments are those of `lifmpi fit`, or `map` and those of `lifmpi map`. They must include --out.
#
# All nodes together need 450 bytes a site, and 150 MB for each rank. Give each core at least 100,000 sites.
# docs/clusters.md says more.

# ---- Edit this block, or give sbatch the same options ----
#SBATCH --job-name=lifmpi-fit
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120  # seconds of notice: more than one evaluation takes
#SBATCH --requeue
#SBATCH --open-mode=append
# module load ...; source .venv/bin/activate
mpi=${LIFMPI_SRUN_MPI:-pmi2}  # pmi2 for MPICH and its relatives, pmix for Open MPI
most_restarts=20
# ----

command=fit
if [[ ($1 == fit || $1 == map) && ! -f $1 ]]; then
    command=$1
    shift
fi

# MPICH names its shared memory after the job and the step, leaves it behind when it is killed, and cannot start on what
# it finds there. A requeued job counts its steps from 0 again, so skip the numbers that have been used.
for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do
    srun --mpi=none --nodes=1 --ntasks=1 true
done

# The launcher must pass SIGUSR1 on. srun does; Intel MPI's mpirun does not, so there the other choice is mpiexec.
threads=${SLURM_CPUS_PER_TASK:-1}
srun --mpi="$mpi" --cpus-per-task="$threads" python -m lifmpi "$command" "$@" --threads "$threads" --resume &
launcher=$!
warned=
trap 'echo "time is nearly up"; warned=yes; kill -USR1 $launcher' USR1
wait $launcher
status=$?
if [[ $warned ]]; then
    wait $launcher  # the signal cut the first wait short
    status=$?
fi

# 75 is a clean stop. 138 is the same signal, come before Python could catch it. A map that is past its fit stops by
# MPI_Abort, upon which Slurm kills the other ranks, and srun reports their 137.
if [[ $warned && $status =~ ^(75|137|138)$ && ${SLURM_RESTART_COUNT:-0} -lt $most_restarts ]]; then
    echo "requeuing after status $status"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
