# Everything that depends on the cluster. It is read at submission, and again when a job starts.
# Edit it, or override any of it in a file of your own whose absolute path is in DISTNULL_SITE.

# module load gcc openmpi petsc python

# Given to every sbatch, such as (--account=my-project --partition=compute).
sbatch_options=()

# Open MPI needs pmix and MPICH pmi2. `srun --mpi=list` shows what the cluster has.
srun_options=(--mpi=pmix)

# The environment that scripts/run sets up comes first, if there is one.
PATH=${DISTNULL_VENV:-$DISTNULL_SLURM/../.venv}/bin:$PATH
distnull=(distnull)

# A solve that is still unfinished after this many requeues gives up, and keeps its checkpoint.
max_requeues=20

if [[ -n ${DISTNULL_SITE-} ]]; then
    source "$DISTNULL_SITE"
fi
