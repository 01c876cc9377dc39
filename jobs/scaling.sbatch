#!/bin/bash
# A strong- and weak-scaling study. Its table, picture and page land in scaling-JOBID/.
#
#     sbatch jobs/scaling.sbatch
#     sbatch jobs/scaling.sbatch canopy.csv --value height --job map
#
# Arguments go to `lifmpi scaling`, and override those below. Data of your own must come first.

# ---- Edit this block, or give sbatch the same options ----
#SBATCH --job-name=lifmpi-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
# module load ...; source .venv/bin/activate
mpi=${LIFMPI_SRUN_MPI:-pmi2}  # pmi2 for MPICH and its relatives, pmix for Open MPI
layouts=1x1,2x1,4x1,8x1,16x1,32x1,64x1,4x8,8x8
simulated=(--sites 1e7 --sites-a-core 5e5)
# ----

[[ $# == 0 || $1 == -* ]] || simulated=()
exec python -m lifmpi scaling --layouts "$layouts" "${simulated[@]}" --out "scaling-$SLURM_JOB_ID" \
    --launcher "srun --mpi=$mpi --ntasks={ranks} --cpus-per-task={threads}" "$@"
