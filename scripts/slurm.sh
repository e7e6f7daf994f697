#!/bin/bash
# A Slurm job that carries on from where it was stopped:
#
#     sbatch scripts/slurm.sh CASE.toml RESULT_FOLDER [options of meshtailor run]
#
# Submit it from an environment in which meshtailor is installed. If the time runs out, submit the same
# command again, with any number of tasks. Options given to sbatch override the lines below. The script
# takes the first launcher that connects its ranks, or the one that LAUNCHER names.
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

# Each of n connected processes prints n. A launcher that does not speak the MPI library's protocol, like srun
# under Slurm's default MpiDefault=none, starts n runs of one rank instead, or hangs.
connects() {
    local counts
    counts=$(timeout 120 "$@" meshtailor doctor --ranks </dev/null 2>&1) || { said=$counts; return 1; }
    counts=$(grep -Ex '[0-9]+' <<<"$counts")
    said="its processes each run alone"
    [ "$(sort -u <<<"$counts")" = "$(($(wc -l <<<"$counts")))" ]
}

candidates=(srun "srun --mpi=pmi2" "srun --mpi=pmix" mpirun)
[ -z "${LAUNCHER:-}" ] || candidates=("$LAUNCHER")
failures=
for candidate in "${candidates[@]}"; do
    read -ra launcher <<<"$candidate"
    if connects "${launcher[@]}"; then
        echo "launching with $candidate"
        exec "${launcher[@]}" meshtailor run "$case_file" --out "$folder" --resume --no-plots "$@"
    fi
    failures+="  $candidate: $(tail -n 1 <<<"${said:-no answer}")"$'\n'
done
echo "error: no launcher connects the MPI ranks:
${failures}Name one in LAUNCHER, as in LAUNCHER='srun --mpi=pmix_v4'. srun --mpi=list shows what this Slurm offers,
and meshtailor doctor which MPI library is in use." >&2
exit 1
