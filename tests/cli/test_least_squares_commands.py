"""The commands lstsq and project."""

import csv

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import expected_rows, report_of, run_cli

import distnull

SPEC = "gallery:planted-50-30-7"


@pytest.fixture
def design(tmp_path):
    (tmp_path / "A.csv").write_text("name,left,right\na,1,1\nb,1,1\nc,0,0\n")
    return tmp_path / "A.csv"


def test_names_carry_through_to_the_file(design, tmp_path):
    (tmp_path / "b.csv").write_text("name,first,second\na,1,4\nb,3,4\nc,0,3\n")
    report = report_of("lstsq", design, tmp_path / "b.csv", "-o", tmp_path / "x.csv")
    assert report["status"] == "certified" and np.allclose(report["residual_norm"], [2**0.5, 3])
    with open(tmp_path / "x.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "first", "second"] and [row[0] for row in rows] == ["left", "right"]
    assert np.allclose(np.array(rows)[:, 1:].astype(float), [[1, 2], [1, 2]])


def test_the_right_hand_side_beside_a_matrix_is_b_and_may_be_a_row(tmp_path):
    scipy.io.savemat(tmp_path / "both.mat", {"Problem": {"A": [[1, 1], [1, 1], [0, 0]], "b": [1, 3, 0]}})
    report_of("lstsq", "both.mat", "both.mat", "-o", "x.npy", cwd=tmp_path)
    assert np.load(tmp_path / "x.npy").round(12).tolist() == [[1], [1]]
    np.savez(tmp_path / "other.npz", A=np.ones((3, 2)), load=np.ones(3))
    done = run_cli("lstsq", "both.mat", "other.npz", cwd=tmp_path)
    assert done.returncode == 2 and "name the vectors b" in done.stderr


@pytest.mark.parametrize("ranks", [None, 2])
def test_one_vector_is_solved_and_a_table_is_projected(tmp_path, ranks):
    matrix, rng = distnull.read_matrix(SPEC).toarray(), np.random.default_rng(0)
    b, whole_numbers = rng.standard_normal(50), rng.integers(1, 9, (50, 3))
    np.save(tmp_path / "b.npy", b if ranks is None else b[None])
    np.savetxt(tmp_path / "v.txt", whole_numbers, "%d")
    report_of("lstsq", SPEC, "b.npy", "-o", "x.npy", cwd=tmp_path, ranks=ranks)
    assert np.allclose(np.load(tmp_path / "x.npy")[:, 0], la.pinv(matrix) @ b, atol=1e-12)
    done = run_cli("project", SPEC, "v.txt", "--left", "-o", "z.npy", cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("status    certified"), done.stderr
    assert "triplets" not in done.stdout
    basis = la.null_space(matrix.T)
    assert np.allclose(np.load(tmp_path / "z.npy"), basis @ (basis.T @ whole_numbers), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "output", "cause"),
    [
        ("1\n2\n", "x.npy", "the length of b.txt is 2, but the matrix has 3 rows"),
        ("1\nnan\n2\n", "x.npy", "b.txt"),
        ("name,y\nb,1\na,2\nc,3\n", "x.npy", "b.txt has 'b' where the matrix has the row 'a'"),
        ("1\n2\n3\n", "b.txt", "b.txt"),
    ],
)
def test_a_bad_right_hand_side_gets_one_line(design, tmp_path, text, output, cause):
    (tmp_path / "b.txt").write_text(text)
    done = run_cli("lstsq", design, "b.txt", "-o", output, "--quiet", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and cause in done.stderr
    assert (tmp_path / "b.txt").read_text() == text


def test_a_crowded_threshold_and_a_limit_exit_with_3(tmp_path):
    np.save(tmp_path / "A.npy", np.diag([1, 3e-8]))
    np.save(tmp_path / "b.npy", np.ones(2))
    command = "lstsq", "A.npy", "b.npy", "-o", "x.npy"
    report = report_of(*command, "--max-matvecs", 2, exit_code=3, cwd=tmp_path)
    assert report["status"] == "unconverged" and not (tmp_path / "x.npy").exists()
    report = report_of(*command, "--rcond", 1e-8, exit_code=3, cwd=tmp_path)
    assert (report["status"], report["error_bound"]) == ("ambiguous", [None])


@pytest.mark.parametrize("row", expected_rows("matrices"))
def test_reference_matrices_against_the_dense_pseudo_inverse(row):
    if row["rows"] * row["cols"] ** 2 > 2e8 or row["kind"] == "no-gap" or "--laplacian" in row["options"]:
        pytest.skip("too large for a quick SVD, or without a gap")
    variable = row["options"][1] if "--variable" in row["options"] else None
    matrix = distnull.read_matrix(row["path"], variable=variable)
    b = np.random.default_rng(0).standard_normal(row["rows"])
    solution, truth = distnull.lstsq(matrix, b), la.pinv(matrix.toarray()) @ b
    assert solution.status == "certified" and la.norm(solution.x - truth) <= solution.error_bound
