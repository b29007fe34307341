#!/usr/bin/env bash
# measure.sbatch REPORT MATRIX [OPTIONS OF distnull solve...]: one run of a study, as scripts/scaling.py submits it.
# It has no checkpoint and its nodes to itself, so that only the solver is timed.
#SBATCH --job-name=distnull-scaling
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -e
source "${DISTNULL_SLURM:-$SLURM_SUBMIT_DIR/slurm}/job.sh"

solve "$@"
