# The four ways to a venv with MPI and PETSc. Part of venv.sh.

probe=$root/scripts/setup/probe.py

oldest() { sed -n "s/.*\"$1>=\([0-9.]*\)\".*/\1/p" "$root/pyproject.toml"; }

oldest_petsc() { oldest petsc4py; }

can_compile_for() { logged "$1" "$probe" toolchain; }

runs_on_two_ranks() (
    configure_open_mpi
    logged "$1" "$probe" launch "$(oldest_petsc)"
)

empty_venv() {
    rm -f "$state"/{location,route,numpy,installed}
    find "$venv/" -mindepth 1 -maxdepth 1 ! -name .setup -exec rm -rf {} +
}

# adopt PYTHON: if its petsc4py works, make a venv that sees it with no variable set.
adopt() {
    can_compile_for "$1" && runs_on_two_ranks "$1" || return 1
    say "using the petsc4py of $1"
    empty_venv
    must "$1" -m venv --system-site-packages "$venv"
    must "$1" "$probe" share "$venv/bin/python"
    # The launcher that was just seen to match stays in use, whatever a later PATH holds.
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$(type -P mpiexec)" >"$venv/bin/mpiexec"
    chmod +x "$venv/bin/mpiexec"
}

# Without PETSc's -dev package, Debian's petsc4py is found only through PETSC_DIR.
adopt_debian() {
    local build
    for build in /usr/lib/petscdir/*/*-real; do
        [[ -d $build ]] && PETSC_DIR=$build adopt /usr/bin/python3 && return
    done
    return 1
}

route_existing() {
    adopt "${DISTNULL_PYTHON:-python3}" || { [[ -z ${DISTNULL_PYTHON-} ]] && adopt_debian; }
}

route_system() { install_petsc_packages && adopt_debian; }

# PETSc's build and conda's packages cannot quote a path, so a venv with an awkward one links to a
# twin in the cache.
build_folder() {
    if [[ $venv =~ ^[[:alnum:]/._+-]+$ ]]; then
        echo "$venv"
    else
        echo "${XDG_CACHE_HOME:-$HOME/.cache}/distnull/venv-$(cksum <<<"$venv" | cut -d' ' -f1)"
    fi
}

# The venv is made of links to the environment, since conda wants a folder that it creates itself.
route_conda() {
    local tool folder packages
    tool=$(conda_tool) || return 1
    folder=$(build_folder)/.conda
    say "installing MPI, PETSc, SuiteSparse and a compiler from conda-forge with ${tool##*/}"
    empty_venv
    read -rd '' -a packages < <(environment_packages) || true
    create_conda_environment "$folder" "${packages[@]}" || return 1
    must ln -sfn "$folder"/* "$venv"
    PATH=$venv/bin:$PATH runs_on_two_ranks "$venv/bin/python"
}

# build_petsc FOLDER: pip's cache is bypassed, as it may hold builds against another MPI.
build_petsc() (
    local pip=("$1/bin/python" -m pip install) series
    unset PETSC_DIR PETSC_ARCH PYTHONPATH
    export PATH=$1/bin:$PATH MPICC=$1/bin/mpicc
    export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0 COPTFLAGS=-O1 \
${PETSC_CONFIGURE_OPTIONS-}"
    must "${pip[@]}" --only-binary :all: mpich mpi4py numpy
    must "${pip[@]}" --no-cache-dir --verbose petsc
    # Told where PETSc is, petsc4py does not compile a second one to build against.
    PETSC_DIR=$("$1/bin/python" -m petsc --prefix)
    export PETSC_DIR
    series=$("$1/bin/python" -c 'from importlib.metadata import version; print(version("petsc"))')
    # petsc4py is one huge file of glue: optimizing it takes several times as long and gains nothing here.
    CFLAGS="-O0 -g0 -fwrapv -DNDEBUG" must "${pip[@]}" --no-cache-dir --verbose "petsc4py==${series%.*}.*"
)

route_pip() {
    local python=${DISTNULL_PYTHON:-python3} folder
    folder=$(build_folder)
    can_compile_for "$python" && logged command -v make || return 1
    say "building PETSc with pip, which takes 10 to 30 minutes; the log is $log"
    # After an interruption, keep what was built.
    if [[ $(recorded building) != "$folder $python" ]]; then
        empty_venv
        [[ $folder == "$venv" ]] || rm -rf "$folder"
    fi
    must "$python" -m venv "$folder"
    echo "$folder $python" >"$state/building"
    build_petsc "$folder" || exit
    [[ $folder == "$venv" ]] || must ln -sfn "$folder"/* "$venv"
    PATH=$venv/bin:$PATH runs_on_two_ranks "$venv/bin/python"
}

record_route() {
    # petsc4py is compiled against one major version of NumPy, which pip must not replace.
    "$venv/bin/python" -c 'import numpy; print("numpy==%s.*" % numpy.__version__.split(".")[0])' \
        >"$state/numpy"
    echo "$1" >"$state/route"
    real_venv_path >"$state/location"
    rm -f "$state/building"
}

provide_petsc() {
    local routes=$route candidate
    [[ $route != auto ]] || routes="existing system conda pip"
    : >"$log"
    for candidate in $routes; do
        if "route_$candidate"; then
            record_route "$candidate"
            return
        fi
    done
    fail "no working PETSc (tried: $routes): $(tail -n 1 "$log"); the whole log is $log"
}
