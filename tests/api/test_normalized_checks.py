"""``verify`` and ``plan`` on columns in different units, and with a reader's notes."""

import numpy as np
import pytest
import scipy.sparse as sp

import distnull

pytestmark = [pytest.mark.collective, pytest.mark.filterwarnings("ignore::distnull.UncertifiedWarning")]

MATRIX = np.array([[2.0**70, 1, 0, 1], [2.0**71, 0, 1, 1], [2.0**70, 5, 3, 8], [0, 2, 2, 4]])
NULL = np.array([[0], [1], [1], [-1.0]])


@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, "file"])
def test_verify_takes_a_basis_in_the_users_units(comm, world, shared_path, form):
    def status(vectors):
        comm.on_root(lambda: np.save(shared_path / "V.npy", vectors))
        basis = shared_path / "V.npy" if form == "file" else form(vectors)
        result = distnull.verify(MATRIX, basis, normalize=True, comm=world)
        assert result.normalized and result.nullity_bounds[0] <= 1 <= result.nullity_bounds[1]
        return result.status

    assert status(NULL) == status(1j * NULL) == "certified"
    for wrong in (np.eye(4)[:, [1]], NULL[:, :0], NULL[:, [0, 0]], NULL + [[1e-25], [0], [0], [0]]):
        assert status(wrong) == "unconverged"


def test_plan_and_verify_warn_of_units(world):
    for call in (distnull.plan, lambda *given, comm: distnull.verify(*given, np.eye(4)[:, 1:], comm=comm)):
        with pytest.warns(distnull.ScalingWarning, match="columns 1, 2, 3 are"):
            assert "normalize=True" in call(MATRIX, comm=world).notes[-1]
    forecast = distnull.plan(MATRIX, normalize=True, comm=world)
    assert forecast.normalized and 1 < forecast.norm < 2 and not forecast.notes
