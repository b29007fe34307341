# System packages on Debian and Ubuntu. Part of venv.sh.

petsc_packages=(python3-petsc4py-real python3-petsc4py python3-mpi4py python3-scipy mpi-default-bin
    libopenblas0 python3-venv python3-dev gcc libc6-dev)
slurm_daemons=(slurmctld slurmd munge)
slurm_packages=("${slurm_daemons[@]}" slurm-client libpmix-dev iproute2 vde-switch vde-wirefilter)

as_root() {
    if ((EUID == 0)); then "$@"; else sudo -n "$@"; fi
}

can_install() {
    command -v apt-get >/dev/null && as_root true 2>/dev/null && return
    echo "system packages need apt-get, and root or passwordless sudo" >>"$log"
    return 1
}

missing_packages() {
    local package
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
    done
}

package_tool() { logged as_root env DEBIAN_FRONTEND=noninteractive "$@"; }

# Announces the packages and refreshes the lists. One unreachable source need not stop the installation.
prepare_apt() {
    say "installing system packages with apt-get: $*"
    package_tool apt-get update || true
}

apt_install() {
    # apt-get refuses to work until an interrupted installation is finished.
    package_tool dpkg --configure --pending || true
    package_tool apt-get install --yes --no-install-recommends --no-remove -o DPkg::Lock::Timeout=300 "$@"
}

offers_recent_petsc() {
    local version
    version=$(LC_ALL=C apt-cache policy python3-petsc4py-real | sed -n 's/ *Candidate: \([0-9]\)/\1/p')
    logged dpkg --compare-versions "${version:-0}" ge "$(oldest_petsc)"
}

install_petsc_packages() {
    local missing
    can_install || return 1
    missing=($(missing_packages "${petsc_packages[@]}"))
    ((${#missing[@]})) || return 0
    prepare_apt "${missing[@]}"
    offers_recent_petsc && apt_install "${missing[@]}" && return
    say "apt-get could not provide petsc4py $(oldest_petsc) or later"
    return 1
}

has_cholmod() { logged "$venv/bin/python" "$probe" cholmod; }

# Debian's PETSc brings CHOLMOD along. On the other routes it is worth a try, and distnull works without.
offer_cholmod() {
    local package
    [[ ${DISTNULL_CHOLMOD-} != 0 ]] && ! has_cholmod || return 0
    if can_install; then
        prepare_apt CHOLMOD
        for package in libcholmod5 libcholmod4 libcholmod3; do
            apt_install "$package" libopenblas0 && return
        done
    fi
    say "CHOLMOD is not installed, so factorizations will be slower; docs/install.md says how to add it"
}

# The peers compile against SuiteSparse's headers.
install_benchmark_peers() {
    local missing
    missing=($(missing_packages libsuitesparse-dev g++))
    if ((${#missing[@]})) && can_install; then
        prepare_apt "${missing[@]}"
        must apt_install "${missing[@]}"
    fi
    say "installing the benchmark's peers into $venv"
    pip_install_extras benchmark
}

# The tests start their own Slurm, so daemons that came with this installation stay off, also after a reboot.
install_slurm_packages() {
    local missing new_daemons daemon
    can_install || return 0
    missing=($(missing_packages "${slurm_packages[@]}"))
    ((${#missing[@]})) || return 0
    new_daemons=$(missing_packages "${slurm_daemons[@]}")
    prepare_apt "${missing[@]}"
    apt_install "${missing[@]}" || say "Slurm could not be installed, so its tests will skip; see $log"
    for daemon in $new_daemons; do
        package_tool invoke-rc.d "$daemon" stop || true
        package_tool update-rc.d "$daemon" disable || true
    done
}

# Tried once for each venv, and never beside a site's own Slurm.
offer_slurm() {
    [[ ${DISTNULL_INSTALL_SLURM-} != 0 && ! -e $state/slurm ]] || return 0
    lock
    command -v sbatch >/dev/null || install_slurm_packages
    touch "$state/slurm"
    unlock
}
