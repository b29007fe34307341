#!/usr/bin/env bash
# slurm/submit [SBATCH OPTIONS...] slurm/solve.sbatch FOLDER MATRIX [OPTIONS OF distnull solve...]
# Checkpoints before the time limit and requeues itself until FOLDER holds basis.npy and report.json.
#SBATCH --job-name=distnull
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -e
source "${DISTNULL_SLURM:-$SLURM_SUBMIT_DIR/slurm}/job.sh"

(($# >= 2)) || quit "$BAD_INPUT" "usage: solve.sbatch FOLDER MATRIX [OPTIONS...]"
solve_until_done "$@"
