#!/bin/bash
# A Slurm job that carries on from where it was stopped:
#
#     sbatch scripts/slurm.sh CASE.toml RESULT_FOLDER [options of meshtailor run]
#
# Submit it from an environment in which meshtailor is installed. If the time runs out, submit the same
# command again, with any number of tasks. Options given to sbatch override the lines below.
#
#SBATCH --job-name=meshtailor
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@60
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail

if (($# < 2)); then
    echo "usage: sbatch scripts/slurm.sh CASE.toml RESULT_FOLDER [options]" >&2
    exit 2
fi
case_file=$1 folder=$2
shift 2

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# LAUNCHER=mpirun is for an MPI library that was not built with Slurm's process manager, as in the pip wheel.
read -ra launcher <<<"${LAUNCHER:-srun}"
exec "${launcher[@]}" meshtailor run "$case_file" --out "$folder" --resume --no-plots "$@"
