# The set-up that scripts/run and scripts/test share. They set $root, source this file and call set_up.
# docs/install.md describes the routes and the variables.

venv=${DISTNULL_VENV:-$root/.venv}
[[ $venv == /* ]] || venv=$PWD/$venv
state=$venv/.setup
log=$state/log
route=${DISTNULL_SETUP:-auto}
test_extras=plot,sbml,test,docs

source "$root/scripts/setup/apt.sh"
source "$root/scripts/setup/conda.sh"
source "$root/scripts/setup/routes.sh"

say() { printf 'distnull set-up: %s\n' "$*" >&2; }

fail() {
    say "$1"
    exit "${2:-1}"
}

logged() {
    printf '\n$ %s\n' "$*" >>"$log"
    "$@" >>"$log" 2>&1 </dev/null
}

fail_with_log() {
    tail -n 25 "$log" >&2
    fail "failed; the whole log is $log"
}

must() { logged "$@" || fail_with_log; }

# Open MPI 4 reads the OMPI_ names, Open MPI 5 also the PRTE_ ones, and MPICH needs none.
configure_open_mpi() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy-:oversubscribe}
    # distnull explains its own exit codes; the launcher's banner would bury that line.
    export OMPI_MCA_orte_execute_quiet=${OMPI_MCA_orte_execute_quiet-1}
    export PRTE_MCA_prte_execute_quiet=${PRTE_MCA_prte_execute_quiet-1}
}

recorded() { cat "$state/$1" 2>/dev/null || true; }

# A venv holds absolute paths, so one that was moved or copied is made again.
real_venv_path() { (cd -P "$venv" && pwd); }

has_petsc() {
    [[ -x $venv/bin/python && $(recorded location) == "$(real_venv_path)" ]] &&
        [[ $route == auto || $route == "$(recorded route)" ]]
}

build_inputs() (
    cd "$root" && pwd
    cksum pyproject.toml setup.py distnull/kernels/*.[ch] 2>/dev/null || true
)

# An editable install leaves these in the clone, where `git clean` can remove them.
build_outputs() (cd "$root" && echo distnull/kernels/*.so)

# The extras come last, so that "plot,sbml,test" also satisfies "plot,sbml".
is_ready() { has_petsc && [[ $(recorded installed) == "$(build_inputs) $(build_outputs) $1"* ]]; }

claim_venv() {
    # One listing for both questions, since another first call may be creating the folder.
    local entries
    entries=$(ls -A "$venv" 2>/dev/null) || true
    [[ -z $entries || -d $state ]] ||
        fail "$venv was not made by this script: remove it, or name another folder in DISTNULL_VENV" 2
    mkdir -p "$state" 2>/dev/null || fail "cannot create $venv: name a writable folder in DISTNULL_VENV" 2
}

# The kernel frees the lock when the last process that holds it ends, however that happens.
lock() {
    exec 9>>"$state/lock"
    if command -v flock >/dev/null; then
        flock -n 9 || { say "waiting for another set-up of $venv" && flock 9; }
    else
        python3 -c 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'
    fi
}

unlock() { exec 9>&-; }

# SciPy stays too, or an extra would replace the release that the route brought.
pip_install_extras() {
    must "$venv/bin/python" -m pip install --editable "${root}[$1]" "$(recorded numpy)" \
        $("$venv/bin/python" "$probe" scipy_to_keep "$(oldest scipy)")
}

install_distnull() {
    local inputs
    inputs=$(build_inputs)
    rm -f "$state/installed"
    say "installing distnull[$1] into $venv"
    pip_install_extras "$1"
    echo "$inputs $(build_outputs) $1" >"$state/installed"
}

# set_up EXTRAS: each stage records itself only once complete, so an interrupted one is simply repeated.
set_up() {
    [[ $route =~ ^(auto|existing|system|conda|pip)$ ]] ||
        fail "DISTNULL_SETUP must be auto, existing, system, conda or pip, not '$route'" 2
    if ! is_ready "$1"; then
        claim_venv
        lock
        has_petsc || provide_petsc
        offer_cholmod
        # The conda route keeps its compiler there.
        is_ready "$1" || PATH=$venv/bin:$PATH install_distnull "$1"
        unlock
    fi
    export PATH=$venv/bin:$PATH
}

enter_clone() {
    [[ ${DISTNULL_DATA:-/} == /* ]] || DISTNULL_DATA=$PWD/$DISTNULL_DATA
    cd "$root"
    # The tests start hundreds of interpreters, and each would compile the package again.
    unset PYTHONDONTWRITEBYTECODE
}
