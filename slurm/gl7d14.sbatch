#!/usr/bin/env bash
# slurm/submit slurm/gl7d14.sbatch [FILE [OPTIONS OF distnull solve...]]
# Solves GL7d14 (171375 x 47271, nullity 7939) into the folder GL7d14-null. The basis takes 3.0 GB.
#SBATCH --job-name=GL7d14
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
source "${DISTNULL_SLURM:-$SLURM_SUBMIT_DIR/slurm}/job.sh"

matrix=${1:-GL7d14.tar.gz}
[[ -f $matrix ]] ||
    quit "$BAD_INPUT" "$matrix is missing: download https://sparse.tamu.edu/MM/JGD_GL7d/GL7d14.tar.gz"
solve_until_done GL7d14-null "$matrix" "${@:2}"
