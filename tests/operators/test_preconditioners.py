import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import HAVE_MPI
from truth import assert_certified, solve

from distnull import gallery

pytestmark = pytest.mark.collective

METHODS = ["lanczos", "filter"]
# Badly scaled, so that a diagonal preconditioner shows.
SIZES = np.logspace(0, 1.5, 60)
UNEVEN_COLUMNS = gallery.planted(240, 60, 5) @ sp.diags(SIZES)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("name", ["ichol", "factor", "petsc"])
def test_built_in(world, method, psd, name):
    if name == "petsc" and not HAVE_MPI:
        pytest.skip("needs PETSc")
    matrix, nullity = (gallery.graph(150, 6), 6) if psd else (gallery.planted(200, 70, 8), 8)
    result = solve(matrix, world, method=method, psd=psd, preconditioner=name, column_groups=1)
    assert_certified(result, matrix, nullity, world)
    assert result.preconditioner == name


def test_ichol_saves_products(world):
    matrix = gallery.graph(1500, 5)
    plain, preconditioned = (
        solve(matrix, world, psd=True, method="filter", preconditioner=name) for name in ("none", "ichol")
    )
    assert preconditioned.status == "certified" and preconditioned.matvecs < 0.7 * plain.matvecs


def own_rows(comm, values):
    return np.array_split(values, comm.size)[comm.rank]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["operator", "callable", "halves"])
def test_the_users_outer_preconditioner(comm, world, method, form):
    inverse = 1 / own_rows(comm, SIZES)
    given = {
        "operator": aslinearoperator(sp.diags(inverse**2)),
        "callable": lambda x: inverse**2 * x,
        "halves": (lambda x: inverse * x, sp.diags(inverse)),
    }[form]
    result = solve(UNEVEN_COLUMNS, world, method=method, preconditioner=given)
    assert_certified(result, UNEVEN_COLUMNS, 5, world)
    if method == "filter":
        plain = solve(UNEVEN_COLUMNS, world, method=method, preconditioner="none", scale=False)
        assert result.matvecs < plain.matvecs / 2


@pytest.mark.parametrize("method", METHODS)
def test_the_users_inner_preconditioner(comm, world, method):
    sizes = np.logspace(0, 3, 240)
    matrix = sp.diags(sizes) @ gallery.planted(240, 60, 5)
    result = solve(matrix, world, method=method, inner_preconditioner=sp.diags(own_rows(comm, sizes) ** -2))
    assert_certified(result, matrix, 5, world)
    assert result.matvecs < 5000


def test_a_preconditioner_that_hides_directions_certifies_nothing_wrong(comm, world):
    blind = sp.diags(own_rows(comm, np.r_[np.zeros(200), np.ones(40)]))
    result = solve(gallery.planted(240, 60, 5), world, method="filter", inner_preconditioner=blind)
    assert result.status == "unconverged" or (result.status, result.nullity) == ("certified", 5)
