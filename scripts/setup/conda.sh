# Environments from conda-forge. Part of venv.sh.

# An activated shell has these as functions, and names the programs in variables.
conda_tool() {
    local tool
    for tool in micromamba "${MAMBA_EXE-}" mamba conda "${CONDA_EXE-}"; do
        type -P "$tool" && return
    done
    echo "there is no conda, mamba or micromamba" >>"$log"
    return 1
}

# create_conda_environment FOLDER PACKAGE...
create_conda_environment() {
    local folder=$1
    shift
    rm -rf "$folder"
    mkdir -p "$(dirname "$folder")"
    logged "$(conda_tool)" create --yes --prefix "$folder" --override-channels --channel conda-forge "$@"
}

# The three tools differ in how they take a file, and agree on a list of packages.
environment_packages() {
    sed -e '1,/^dependencies:/d' -e '/^ *- /!d' -e 's/^ *- //' -e "s/=real\*/=${DISTNULL_PETSC_SCALARS:-real}*/" \
        "$root/environment.yml"
}
