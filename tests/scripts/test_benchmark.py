"""The benchmark's peers, its independent check, and the way from a run to the tables and the chart."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from benchmarks import main, peers, report
from benchmarks.cases import CASES, CLASSES, DISTNULL, Case
from benchmarks.checks import RIGHT, check

from distnull import gallery

CASE = Case("gallery:graph-80-3", 3, flags=("--psd",))
MATRIX = CASE.load()


def answer(tmp_path, basis, case=CASE, **fields):
    path = tmp_path / ("basis.npz" if case.basis == "sparse" else "basis.npy")
    sp.save_npz(path, sp.csc_matrix(basis)) if case.basis == "sparse" else np.save(path, basis)
    return check(case, MATRIX, {"nullity": basis.shape[1], **fields}, path)[1]


@pytest.mark.parametrize(
    ("peer", "basis"),
    [(peer, "orthonormal") for peer in ("cholesky", "svd", "spqr", "inverse-iteration", "csgraph")]
    + [("shift-invert", "orthonormal"), ("spqr", "sparse"), ("spqr", "none")],
)
def test_peers_are_right(tmp_path, peer, basis):
    if not peers.is_installed(peer):
        pytest.skip("scripts/benchmarks/install adds this peer")
    case = replace(CASE, basis=basis, rcond=1e-10)
    assert answer(tmp_path, peers.PEERS[peer](MATRIX, case), case) == RIGHT


def test_the_check_rejects_wrong_answers(tmp_path):
    null = la.null_space(MATRIX.toarray())
    tilted = la.orth(null + 1e-8 * np.eye(80, 3))
    indicators = np.sign(peers.connected_components(MATRIX, CASE))
    sparse = replace(CASE, basis="sparse")
    assert answer(tmp_path, null) == answer(tmp_path, indicators, sparse) == RIGHT
    for basis in null[:, :2], null[:, [0, 1, 1]], tilted:
        assert answer(tmp_path, basis) != RIGHT
    for basis in indicators[:, [0, 1, 1]], indicators + np.eye(80, 3):
        assert answer(tmp_path, basis, sparse) != RIGHT
    assert answer(tmp_path, null, status="ambiguous") != RIGHT
    assert answer(tmp_path, null, replace(CASE, has_gap=False), status="certified") != RIGHT


def test_the_check_takes_complex_answers(tmp_path):
    phases = np.exp(1j * np.arange(80))
    np.save(path := tmp_path / "basis.npy", phases[:, None] * la.null_space(MATRIX.toarray()))
    assert check(CASE, MATRIX @ sp.diags(1 / phases), {"nullity": 3}, path)[1] == RIGHT
    assert check(CASE, MATRIX, {"nullity": 3}, path)[1] != RIGHT


def test_every_solver_has_a_column_in_the_tables():
    assert set(report.NAMES) == {*peers.PEERS, *DISTNULL}


def test_every_class_names_cases_and_every_spec_is_well_formed():
    assert {name for names, _ in CLASSES.values() for name in names} == set(CASES)
    forms = {form.split("-")[0] for form in gallery.FORMS.split(", ")}
    specs = [case.matrix.split(":")[1] for case in CASES.values() if case.matrix.startswith("gallery:")]
    assert {spec.split("-")[0] for spec in specs} <= forms


def test_a_run_becomes_a_table_and_a_chart(tmp_path, monkeypatch, capsys):
    results, chart = tmp_path / "results.json", tmp_path / "chart.svg"
    small = Case("gallery:master_equation-12", 1, ("shift-invert",))
    monkeypatch.setitem(CASES, "master_equation", small)
    monkeypatch.setattr(sys, "argv", ["", "master_equation", "--repeat", "1", "--results", str(results)])
    main.main()
    runs = json.loads(results.read_text())["runs"]
    assert [(run["solver"], run["answer"]) for run in runs] == [("auto", RIGHT), ("shift-invert", RIGHT)]
    monkeypatch.setattr(sys, "argv", ["", str(results), "--chart", str(chart)])
    report.main()
    assert "| master_equation | 144 × 144 | 1 |" in capsys.readouterr().out
    assert "Shift-invert ARPACK" in chart.read_text()
