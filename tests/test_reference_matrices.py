"""Real matrices and sample files, against their published or independently computed nullities."""

import json

import pytest
from support import expected_rows, report_of, run_python

# One interpreter solves them all: starting MPI for each tiny file would take minutes.
SOLVE_EACH = """
import json, sys
from distnull.cli.main import main
for arguments in json.loads(sys.argv[1]):
    main(["solve", *arguments, "--json", "--quiet"])
"""
ROWS = expected_rows("matrices")


def of_kind(*kinds):
    return [row for row in ROWS if row.values[0] is None or row.values[0]["kind"] in kinds]


def assert_as_expected(report, row):
    assert report["shape"] == [row["rows"], row["cols"]], row["file"]
    assert report["status"] == ("ambiguous" if row["kind"] == "no-gap" else "certified"), row["file"]
    assert report["nullity_bounds"][0] <= row["nullity"] <= report["nullity_bounds"][1], row["file"]
    assert row["kind"] == "no-gap" or report["nullity"] == row["nullity"], row["file"]


def solve_each(rows, *flags, ranks=None):
    if rows[0].values[0] is None:
        pytest.skip("DISTNULL_DATA is unset")
    rows = [row.values[0] for row in rows]
    commands = json.dumps([[str(row["path"]), *row["options"], *flags] for row in rows])
    done = run_python("-c", SOLVE_EACH, commands, ranks=ranks, timeout=280)
    assert done.stdout.count("\n") == len(rows), done.stderr
    for line, row in zip(done.stdout.splitlines(), rows, strict=True):
        assert_as_expected(json.loads(line), row)


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize("folder", ["matrices", "formats"])
def test_every_row(folder, ranks, request):
    if not ranks:
        request.getfixturevalue("all_cores")
    solve_each(expected_rows(folder), ranks=ranks)


@pytest.mark.parametrize(("basis", "ranks"), [("none", None), ("sparse", 2)])
def test_large_matrices_need_no_dense_basis(basis, ranks):
    solve_each(expected_rows("large"), "--basis", basis, "--max-memory", "2G", ranks=ranks)


@pytest.mark.parametrize(("method", "ranks"), [("lanczos", None), ("lanczos", 3), ("filter", 3)])
def test_homology_under_each_method(method, ranks):
    small = [
        row for row in of_kind("paper", "homology") if row.values[0] is None or row.values[0]["cols"] < 2000
    ]
    solve_each(small, "--method", method, ranks=ranks)


@pytest.mark.parametrize("row", of_kind("paper"))
def test_plan_estimates_the_nullity(row):
    assert report_of("plan", row["path"])["nullity"] == pytest.approx(row["nullity"], rel=0.15)
