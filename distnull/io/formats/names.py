"""The names of the file formats. This module imports nothing, so that ``--help`` stays quick."""

# What ``--format`` accepts, and the module of this package that reads it.
READERS = {
    "mtx": "matrix_market",
    "mat": "matlab",
    "sms": "sms",
    "hb": "harwell_boeing",
    "petsc": "petsc",
    "petsc-complex64": "petsc",
    "npy": "npy",
    "npz": "npz",
    "h5": "hdf5",
    "sbml": "metabolic.sbml",
    "cobra-json": "metabolic.cobra_json",
    "triplets": "plain.read",
    "triplets0": "plain.read",
    "triplets1": "plain.read",
    "triplets-symmetric": "plain.read",
    "abaqus": "plain.read",
    "edges": "plain.read",
    "dense": "plain.read",
}
FORMATS = tuple(READERS)

# The extensions that can be written, and the module that writes each.
BASIS_WRITERS = {
    ".npy": "npy",
    ".npz": "npz",
    ".csv": "basis_csv",
    ".h5": "hdf5_output",
    ".mat": "matlab_output",
    ".mtx": "matrix_market",
    ".petsc": "petsc",
}
MATRIX_WRITERS = {
    ".mtx": "matrix_market",
    ".mat": "matlab_output",
    ".npz": "npz",
    ".petsc": "petsc",
    ".sms": "sms",
}
SPARSE_ADVICE = "this format holds every zero, so write .npz, .mtx, .mat, .h5 or .petsc"

# What things are called inside the files that are written.
MATRIX_NAME, BASIS_NAME, LABELS_NAME, FREE_COLUMNS_NAME = "A", "V", "labels", "free_columns"
NAME_HEADING = "name"


def signature(version: int) -> str:
    return f"distnull format {version}"


# How AnnData marks a sparse group in an HDF5 file.
ANNDATA_BY_ROWS, ANNDATA_BY_COLUMNS = "csr_matrix", "csc_matrix"
