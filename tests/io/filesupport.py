"""What the tests of file formats share."""

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from distnull.errors import InputError
from distnull.io.basis import load_basis
from distnull.io.read import load_matrix
from distnull.io.text.dialect import Dialect
from distnull.parallel.comm import Communicator


def read(path, format=None, variable=None, laplacian=False, **flags):
    keywords = {"format": format, "variable": variable, "laplacian": laplacian}
    return load_matrix(path, Communicator(), dialect=Dialect(**flags), **keywords)


def remarks(loaded):
    return [*loaded.notes, *loaded.warnings]


def dense(path, **keywords):
    return read(path, **keywords).matrix.local.toarray()


def saved(folder, content, name="input"):
    """A file with no extension to go by."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, **keywords):
    """The message with which a file is refused, less the file's name."""
    with pytest.raises(InputError) as caught:
        read(path, **keywords)
    message = str(caught.value)
    assert message.startswith(f"{path}: ") and message.isprintable()
    return message.removeprefix(f"{path}: ")


def lopsided(rows, comm):
    """Row ownership that leaves rank 0 with nothing, unless it is alone."""
    return np.array([0, *np.linspace(0, rows, comm.size, dtype=int)[:-1], rows])


def spread_basis_in(path, comm, offsets):
    arrays = []

    def allocate(columns, is_complex):
        assert len(set(comm.allgather((columns, is_complex)))) == 1
        shape = (np.diff(offsets)[comm.rank], columns)
        arrays.append(np.full(shape, np.nan, complex if is_complex else float, order="F"))
        return arrays[0]

    load_basis(path, comm, offsets, allocate)
    return np.vstack(comm.allgather(*arrays))


def basis_in(path, rows):
    return spread_basis_in(path, Communicator(), np.array([0, rows]))


def random_array(shape, is_complex=False, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
    return np.asfortranarray(np.where(rng.random(shape) < density, values, 0))


def petsc_bytes(matrix, index=">i4", scalar=">f8"):
    rows, columns = np.nonzero(matrix)
    integers = [1211216, *matrix.shape, len(rows), *np.count_nonzero(matrix, axis=1), *columns]
    return np.array(integers, index).tobytes() + matrix[rows, columns].astype(scalar).tobytes()


def keywords_of(options):
    variable = options[options.index("--variable") + 1] if "--variable" in options else None
    return {"variable": variable, "laplacian": "--laplacian" in options}


def nullity_of(matrix, laplacian):
    if laplacian:
        return connected_components(matrix.astype(bool), directed=False)[0]
    return scipy.linalg.null_space(matrix.toarray()).shape[1] if matrix.shape[1] else 0


def edges_of(loaded):
    """The weight of each edge, by the names of its ends."""
    ids, listed = [*map(str, loaded.vertex_ids)], loaded.matrix.local.tocoo()
    return {(ids[i], ids[j]): w for i, j, w in zip(listed.row, listed.col, listed.data, strict=True)}
