#!/bin/bash
# A simulation study: each task of the array draws a field from its own seed and fits it. No MPI is needed.
#
#     sbatch jobs/study.sbatch [FOLDER]
#     python jobs/summarise.py FOLDER
#
# Submitting it again runs only the replicates that are missing from FOLDER.

# ---- Edit this block, or give sbatch the same options ----
#SBATCH --job-name=lifmpi-study
#SBATCH --array=1-100
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=1G
#SBATCH --time=00:10:00
# module load ...; source .venv/bin/activate
field=(--n 20000 --family matern --set variance=1 --set range=0.05 --set smoothness=1 --set nugget=0.01)
fit=(--family matern)
# ----

set -eu
folder=${1:-study}
seed=$SLURM_ARRAY_TASK_ID
[[ -e $folder/fit-$seed.json ]] && exit
mkdir -p "$folder"
scratch=$(mktemp -d "$folder/.partial-XXXXXX")
trap 'rm -r "$scratch"' EXIT
shared=(--threads "${SLURM_CPUS_PER_TASK:-1}" --json --quiet)

python -m lifmpi simulate "${field[@]}" --seed "$seed" --out "$scratch/field.h5" "${shared[@]}" > "$folder/truth-$seed.json"
# A fit that did not converge (status 3) is a result too: leaving it out would flatter the study.
python -m lifmpi fit "$scratch/field.h5" "${fit[@]}" "${shared[@]}" > "$scratch/fit.json" || [[ $? == 3 ]]
mv "$scratch/fit.json" "$folder/fit-$seed.json"
