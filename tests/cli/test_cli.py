"""The command line, as users and job scripts see it."""

import csv
import json
import os
import pty
import re
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from support import python_command, report_of, run_cli, run_python
from truth import norm

from distnull import gallery

SPEC, MATRIX, NULLITY = "gallery:chessboard-6-6-3", gallery.chessboard(6, 6, 3), 415
SMALL = "gallery:planted-90-40-4"
# After one rank's error code, Open MPI waits up to 2 s for the others, which have finished by then.
NO_GRACE = {"OMPI_MCA_odls_base_sigkill_timeout": "0"}
FIELDS = {
    *("nullity", "nullity_bounds", "status", "message", "shape", "nnz", "method", "ranks", "rcond", "norm"),
    *("residual", "orthogonality", "gap", "failure_probability", "matvecs", "restarts", "seconds"),
    *("peak_memory_mb", "resumed", "seed", "version", "format_version", "rank", "basis_kind", "basis_nnz"),
}


def patched(setup):
    """Arguments that run the command line after some Python."""
    return "-c", f"import sys\n{setup}\nfrom distnull.cli.main import main\nsys.exit(main())"


def complaints(done):
    assert "Traceback" not in done.stderr and not done.stdout
    return [line for line in done.stderr.splitlines() if line.startswith("distnull:")]


@pytest.mark.parametrize("ranks", [None, 1, 2, 3])
def test_solve_reports_and_writes_a_basis(tmp_path, ranks, all_cores):
    done = run_python("-m", "distnull", "solve", SPEC, "--json", "-o", tmp_path / "V.npy", ranks=ranks)
    report, basis = json.loads(done.stdout), np.load(tmp_path / "V.npy")
    assert done.returncode == 0 and set(report) >= FIELDS
    assert (report["status"], report["nullity"], report["ranks"]) == ("certified", NULLITY, ranks or 1)
    assert (report["shape"], report["nnz"]) == ([5400, 2400], MATRIX.nnz)
    assert set(report["seconds"]) == {"read", "solve", "write"} and report["phases"]["products"] > 0
    assert basis.shape == (2400, NULLITY) and norm(MATRIX @ basis) <= report["rcond"] * report["norm"]
    assert all(re.match(r"\[ *\d+\.\d s\] ", line) for line in done.stderr.splitlines())
    assert done.stderr.count("certified") == 1


def test_a_terminal_gets_a_live_bar_and_quiet_gets_nothing():
    reader, terminal = pty.openpty()
    done = subprocess.run(
        python_command("-m", "distnull", "solve", SPEC), stdout=subprocess.PIPE, stderr=terminal, timeout=60
    )
    assert re.search(rb"\r\x1b\[K\[#+ *\] certify: 415 .* products", os.read(reader, 2**16))
    assert done.stdout.startswith(b"nullity   415\nstatus    certified")
    assert b"\nrank      1985\n" in done.stdout
    assert run_cli("solve", SMALL, "--quiet").stderr == ""


@pytest.mark.parametrize(
    ("flags", "status", "exit_code"),
    [
        (["--no-refine"], "unverified", 0),
        (["--rcond", "0.09"], "ambiguous", 3),
        (["--method", "filter", "--max-matvecs", "5"], "unconverged", 3),
        (["--max-time", "0.001", "--checkpoint", "saved"], "stopped", 75),
    ],
)
@pytest.mark.parametrize("ranks", [None, 2])
def test_statuses_and_exit_codes(tmp_path, flags, status, exit_code, ranks):
    launch = {"ranks": ranks, "cwd": tmp_path, "env": ranks and NO_GRACE}
    assert report_of("solve", SMALL, *flags, exit_code=exit_code, **launch)["status"] == status


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "missing.mtx"], "missing.mtx"),
        (["solve", SMALL, "--block-size", "many"], "--block-size"),
        (["rank", SMALL, "--report", "same.png", "--plot", "same.png"], "--plot and --report must name"),
        (["solve", SMALL, "-o", "nowhere/V.npy"], "does not exist"),
        (["solve", SPEC, "--max-memory", "30M"], "would do"),
        (["solve", "gallery:planted-40-40-4", "--psd"], "unsymmetric"),
    ],
)
@pytest.mark.parametrize("ranks", [None, 3])
def test_bad_input_gets_one_line(tmp_path, arguments, cause, ranks):
    done = run_cli(*arguments, ranks=ranks, cwd=tmp_path, env=ranks and NO_GRACE)
    (line,) = complaints(done)
    assert done.returncode == 2 and cause in line
    assert ranks or done.stderr == line + "\n"


@pytest.mark.parametrize("failing", ["1", "0 1 2"])
def test_an_error_on_any_rank_ends_the_job_with_one_message(failing):
    setup = (
        "from mpi4py import MPI; import distnull.api.solve as solve\n"
        f"if str(MPI.COMM_WORLD.rank) in {failing!r}: solve.take_routes = lambda *given: 1 / 0"
    )
    done = run_python(*patched(setup), "solve", SPEC, ranks=3, timeout=60)
    (line,) = complaints(done)
    assert done.returncode and f"ZeroDivisionError on rank {failing[0]}" in line


def test_one_process_needs_no_mpi_and_a_launcher_says_so():
    hide = patched("sys.modules['mpi4py'] = sys.modules['petsc4py'] = None")
    assert json.loads(run_python(*hide, "solve", SPEC, "--json").stdout)["nullity"] == NULLITY
    done = run_python(*hide, "solve", SPEC, ranks=2)
    (line,) = complaints(done)
    assert done.returncode == 2 and "[mpi] extra" in line


def test_a_mismatched_launcher_is_refused_except_by_info():
    pytest.importorskip("mpi4py")
    # The variables of another MPI's launcher, which this one's library ignores.
    launcher = {"MV2_COMM_WORLD_SIZE": "4", "MV2_COMM_WORLD_RANK": "0"}
    done = run_cli("solve", SMALL, env=launcher)
    assert done.returncode == 2 and "started 4 ranks but MPI sees 1" in complaints(done)[0]
    assert "started 4 ranks but MPI sees 1" in report_of("info", env=launcher)["notes"][0]


def test_the_phases_show_in_petscs_log(tmp_path):
    run_cli("solve", SPEC, ranks=2, env={"PETSC_OPTIONS": f"-log_view :{tmp_path}/log.txt"})
    log = (tmp_path / "log.txt").read_text()
    assert all(f"dn_{phase}" in log for phase in ("products", "ghost", "allreduce", "ortho", "io"))


def test_petsc_options_choose_the_preconditioner():
    arguments = (
        "solve",
        "gallery:elasticity-5-5-5",
        "--psd",
        "--preconditioner",
        "petsc",
        "--column-groups",
        "1",
    )
    weak, strong = (
        report_of(*arguments, ranks=2, env={"PETSC_OPTIONS": f"-pc_type {kind}"}) for kind in ("none", "gamg")
    )
    assert weak["nullity"] == strong["nullity"] == 6 and strong["matvecs"] < weak["matvecs"]
    assert "nosuch" in complaints(run_cli(*arguments, env={"PETSC_OPTIONS": "-pc_type nosuch"}))[0]


def test_generate_then_solve_with_a_plot(tmp_path):
    assert run_cli("generate", "torus-5-4", "-o", tmp_path / "a.mtx").returncode == 0
    assert (scipy.io.mmread(tmp_path / "a.mtx") != gallery.torus(5, 4)).nnz == 0
    assert report_of("solve", tmp_path / "a.mtx", "--plot", tmp_path / "a.png")["nullity"] == 2
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite" in complaints(run_cli("solve", tmp_path / "a.mtx", "-o", tmp_path / "a.mtx"))[0]


@pytest.mark.parametrize("ranks", [None, 2])
def test_components_come_under_the_files_own_ids(tmp_path, ranks):
    edges = np.random.default_rng(0).integers(80, size=(45, 2))
    np.savetxt(tmp_path / "graph.txt", 1000 + 7 * edges, "%d")
    report_of(
        "solve", tmp_path / "graph.txt", "--laplacian", "--components", tmp_path / "out.tsv", ranks=ranks
    )
    ids, labels = np.loadtxt(tmp_path / "out.tsv", int).T
    adjacency = np.zeros((80, 80))
    adjacency[tuple(edges.T)] = 1
    truth = connected_components(adjacency, directed=False)[1][(ids - 1000) // 7]
    assert set(ids) == set(1000 + 7 * edges.ravel())
    assert np.array_equal(labels[:, None] == labels, truth[:, None] == truth)


@pytest.mark.parametrize(("ranks", "flags"), [(None, []), (2, ["--left"])])
def test_rank_prints_one_number(tmp_path, ranks, flags):
    done = run_cli("rank", SMALL, *flags, "--report", tmp_path / "report.json", ranks=ranks)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (done.returncode, done.stdout) == (0, "36\n") and set(report) >= FIELDS
    assert (report["basis_kind"], report["nullity"]) == ("none", 54 if flags else 4)


def test_a_rank_that_is_not_certified_says_so():
    done = run_cli("rank", SMALL, "--rcond", "0.09", "--quiet")
    assert done.returncode == 3 and done.stdout.strip().isdigit()
    assert re.fullmatch(r"distnull: rank \d+ \(between \d+ and \d+\), ambiguous: .*\n", done.stderr)


@pytest.mark.parametrize(
    ("ranks", "flags", "kind"),
    [
        (None, ["--method", "eliminate"], "sparse"),
        (3, ["--left"], "sparse"),
        (2, ["--basis", "orthonormal"], "orthonormal"),
    ],
)
def test_dependencies_hold_under_the_files_own_names(tmp_path, ranks, flags, kind):
    matrix = gallery.planted(14, 9, 3).toarray()
    rows, columns = [f"row {i}" for i in range(14)], [f"x, {j}" for j in range(9)]
    with open(tmp_path / "A.csv", "w", newline="") as file:
        csv.writer(file).writerows(
            [["", *columns], *([name, *row] for name, row in zip(rows, matrix, strict=True))]
        )
    report = report_of(
        "solve", "A.csv", "--dependencies", "d.csv", "-o", "Z.npz", *flags, ranks=ranks, cwd=tmp_path
    )
    matrix, names = (matrix.T, rows) if "--left" in flags else (matrix, columns)
    vectors, sums = dict(zip(names, matrix.T, strict=True)), {}
    lines = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    for line in lines:
        sums[line["dependent"]] = (
            sums.get(line["dependent"], 0) + float(line["coefficient"]) * vectors[line["term"]]
        )
    assert len(sums) == report["nullity"] == len(names) - 6 and not {line["term"] for line in lines} & set(
        sums
    )
    assert all(np.allclose(vectors[name], total) for name, total in sums.items())
    basis = sp.load_npz(tmp_path / "Z.npz").toarray()
    assert report["basis_kind"] == kind and norm(matrix @ basis) < 1e-11
    assert np.allclose(basis.T @ basis, np.eye(len(sums))) == (kind == "orthonormal")


def test_entries_near_overflow_give_strict_json_a_summary_and_a_plot(tmp_path):
    np.save(tmp_path / "A.npy", 1.7e308 * np.array([[1.0, 1, 0], [1, 1, 1], [1, 1, -1]]))
    done = run_cli("solve", "A.npy", "--report", "report.json", "--plot", "A.png", "--quiet", cwd=tmp_path)
    report = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert (done.returncode, done.stderr) == (0, "") and "norm n/a" in done.stdout
    assert (report["status"], report["nullity"], report["norm"]) == ("certified", 1, None)
    assert report_of("plan", "A.npy", cwd=tmp_path)["norm"] is None


def test_blas_is_limited_before_it_is_loaded(all_cores):
    show = "import atexit, threadpoolctl\natexit.register(lambda: print(threadpoolctl.threadpool_info()))"
    done = run_python(*patched(show), "solve", SMALL, "--threads", 1, "--quiet")
    assert set(re.findall(r"'blas'[^}]*'num_threads': (\d+)", done.stdout)) == {"1"}


def test_plan_predicts_and_divides_memory_over_ranks():
    two, many = (
        report_of("plan", "gallery:planted-9000-3000-900", "--method", "filter", "--ranks", ranks)
        for ranks in (2, 16)
    )
    assert two["nullity"] == pytest.approx(900, rel=0.05) and two["method"] == "filter"
    assert many["memory_mb"] < two["memory_mb"] - 5 and 0 < many["seconds"] < two["seconds"]


def test_info(all_cores):
    report = report_of("info", ranks=2)
    assert report["ranks"] == 2 and report["kernel"] in ("avx512", "avx2", "portable") and report["petsc"]
    assert 2 * report["threads"] <= max(2, os.cpu_count())


@pytest.mark.parametrize("groups", ["1", "2", "auto"])
def test_four_ranks_in_groups(groups):
    report = report_of(
        "solve", "gallery:planted-1500-500-70", "--method", "filter", "--column-groups", groups, ranks=4
    )
    assert (report["status"], report["nullity"]) == ("certified", 70)
    assert report["column_groups"] == (4 if groups == "auto" else int(groups))
