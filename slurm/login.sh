# What the commands for the login node share.

# sbatch runs a spooled copy of a job script, which finds this folder through the variable.
DISTNULL_SLURM=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
export DISTNULL_SLURM
source "$DISTNULL_SLURM/site.sh"

submit_study() { exec python3 "$DISTNULL_SLURM/../scripts/scaling.py" run --launcher sbatch "$@"; }
