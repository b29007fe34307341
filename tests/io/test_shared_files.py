"""Every public sample is read with its shape, and the small ones with their nullity."""

import numpy as np
import pytest
import scipy.io
from filesupport import keywords_of, nullity_of, read
from support import data_path, expected_rows


@pytest.mark.parametrize("row", expected_rows("formats") + expected_rows("matrices"))
def test_sample_has_its_shape_and_nullity(row):
    keywords = keywords_of(row["options"])
    loaded = read(row["path"], **keywords)
    matrix = loaded.matrix.local
    assert matrix.shape == (row["rows"], row["cols"]) and not loaded.warnings
    if keywords["laplacian"] or row["kind"] == "format" or max(matrix.shape) < 400:
        assert nullity_of(matrix, keywords["laplacian"]) == row["nullity"]


@pytest.mark.parametrize("name", ["494_bus.mtx", "zenios.mtx", "netscience.mtx", "rajat01.mtx"])
def test_matrix_market_sample_agrees_with_scipy(name):
    path = data_path("matrices") / name
    assert (read(path).matrix.local != scipy.io.mmread(path).tocsr()).nnz == 0


@pytest.mark.parametrize("variable", ["complex", "eye", "logical", "random", "zeros", "empty"])
def test_matlab_7_3_sample_agrees_with_its_version_7_twin(variable):
    name = f"sparse_{variable}"
    expected = scipy.io.loadmat(data_path("formats/mat/sparse_v7.mat"))[name].toarray()
    found = read(data_path("formats/mat/sparse_v7.3.mat"), variable=name).matrix.local
    np.testing.assert_array_equal(found.toarray(), expected)


@pytest.mark.parametrize(
    "one, other",
    [
        ("hb/bcsstk01.rb", "hb/bcsstk01.rsa"),
        ("petsc/ns-real-int32-float64", "petsc/ns-real-int64-float64"),
        ("petsc/ns-real-int32-float64", "petsc/ns-real-int32-float32"),
        ("sms/sms.matrix", "mm/matrix-market-coordinate.matrix"),
    ],
)
def test_two_savings_of_one_matrix_agree(one, other):
    a, b = (read(data_path("formats") / name).matrix.local.toarray() for name in (one, other))
    np.testing.assert_allclose(a, b, rtol=1e-6)
