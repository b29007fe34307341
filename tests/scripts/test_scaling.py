"""scripts/scaling.py: real studies through mpiexec, and its arithmetic on reports with round numbers."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import pytest
from scaling.main import main
from support import HAVE_MPI, ROOT, run_python

SCRIPT = ROOT / "scripts" / "scaling.py"
WEAK = "gallery:planted-{800p}-{200p}-10"
needs_mpi = pytest.mark.skipif(not HAVE_MPI, reason="needs mpiexec, mpi4py and petsc4py")


def scaling(*args, exit_code=0):
    """In this process, for commands that launch nothing."""
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            code = main(list(map(str, args)))
        except SystemExit as refusal:
            code = refusal.code
    assert code == exit_code, stdout.getvalue() + stderr.getvalue()
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())


def script(*args, exit_code=0):
    done = run_python(SCRIPT, *args)
    assert done.returncode == exit_code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def tables(text):
    """Each Markdown table, as rows by rank count."""
    found = []
    for block in (block for block in text.split("\n\n") if block.startswith("|")):
        heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines())
        found.append({int(row[0]): dict(zip(heading, row, strict=True)) for row in rows})
    return found


def define_study(folder, matrix="a.mtx", options=()):
    (folder / "study.json").write_text(json.dumps({"matrix": matrix, "threads": 1, "options": options}))


def add_report(folder, ranks, other, repeat=1, **changes):
    """4e11 flops in products take 400 s on one rank, and 8e11 dense flops 80 s."""
    phases = {"products": 400 / ranks, "orthogonalization": 60 / ranks, "restart": 20 / ranks}
    phases |= {"eigenproblem": 1, "ghost_exchange": 0, "allreduce": 0}
    counts = {"dense_flops": 8e11, "messages": 2e3, "bytes": 8e9, "allreduces": 2e5, "allreduce_bytes": 2e8}
    report = {
        "status": "certified",
        "resumed": False,
        "method": "filter",
        "preconditioner": "scaling",
        "ranks": ranks,
        "column_groups": ranks,
        "nnz": 10**6,
        "matvecs": 10**5,
        "nullity": 1000,
        "seconds": {"solve": sum(phases.values()) + other},
        "peak_memory_mb": 100,
        "phases": {**phases, "io": 1000},
        "counts": counts,
        **changes,
    }
    (folder / f"ranks-{ranks}-run-{repeat}.json").write_text(json.dumps(report))


def numbers(row, *names):
    return pytest.approx([float(row[name]) for name in names], abs=1e-3)


@needs_mpi
def test_weak_study_runs_draws_and_is_not_repeated(tmp_path):
    command = ["run", tmp_path, "--matrix", WEAK, "--ranks", "2,1"]
    first = script(*command)
    measured, runs, projected = tables(first.stdout)
    assert list(measured) == [1, 2] and (min(projected), max(projected)) == (4, 1024)
    assert [(run["nullity"], run["method"]) for run in runs.values()] == [("10", "lanczos")] * 2
    report = json.loads((tmp_path / "ranks-2-run-1.json").read_text())
    assert (report["shape"], report["threads"]) == ([1600, 400], 1)
    assert (tmp_path / "scaling.md").read_text() == first.stdout
    for name in ("measured.png", "projected.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    assert scaling(*command).stdout == first.stdout


@needs_mpi
def test_failed_run_ends_the_study(tmp_path):
    done = script("run", tmp_path, "--matrix", "absent.mtx", "--ranks", "1,2", exit_code=2)
    assert "absent.mtx" in done.stderr and "ranks-2" not in done.stderr
    assert not list(tmp_path.glob("ranks-*"))


def test_strong_study_with_column_groups(tmp_path):
    define_study(tmp_path)
    add_report(tmp_path, 1, other=19)
    add_report(tmp_path, 2, other=11)
    add_report(tmp_path, 2, other=50, repeat=2)
    text = scaling("report", tmp_path, "--latency", 10, "--bandwidth", 2).stdout
    measured, _, projected = tables(text)
    assert [measured[2][name] for name in ("seconds", "speed-up", "efficiency")] == ["252.000", "1.98", "99%"]
    assert (measured[2]["eigenproblem share"], measured[1]["eigenproblem share"]) == ("0.4%", "0.2%")
    assert "Projection, not measured" in text and "10 microseconds a message and 2 GB/s" in text
    # Other time is 3 + 16/P. An allreduce hop costs 1 s of latency and 0.05 s of transfer in all.
    assert numbers(projected[4], "products", "dense", "other", "allreduce") == [100, 20, 7, 4 * 1.05]
    assert numbers(projected[4], "ghost exchange") == [0.03 + 1.5]
    # 1000 columns keep 63 groups busy.
    assert numbers(projected[1024], "products", "dense", "eigenproblem") == [400 / 63, 80 / 1024, 1]


def test_a_lanczos_block_keeps_few_groups_busy(tmp_path):
    define_study(tmp_path)
    counts = dict.fromkeys(("dense_flops", "messages", "bytes", "allreduces", "allreduce_bytes"), 1)
    add_report(tmp_path, 2, other=1, counts={**counts, "lanczos_steps": 10, "lanczos_columns": 640})
    assert numbers(tables(scaling("report", tmp_path).stdout)[2][1024], "products") == [400 / 4]


@pytest.mark.parametrize("options", [[], ["--method=filter"]])
def test_a_study_goes_on_with_the_method_that_it_began_with(tmp_path, options):
    define_study(tmp_path, options=options)
    add_report(tmp_path, 1, other=1)
    text = scaling("run", tmp_path, "--matrix", "a.mtx", "--ranks", 1, "--", *options).stdout
    assert text.startswith(" ".join(["# Strong scaling of a.mtx", *options]) + "\n")


def test_weak_study_with_one_group(tmp_path):
    define_study(tmp_path, WEAK)
    add_report(tmp_path, 1, other=9, seconds={"solve": 125.5})
    add_report(tmp_path, 2, other=10, column_groups=1)
    measured, _, projected = tables(scaling("report", tmp_path).stdout)
    assert (measured[2]["speed-up"], measured[2]["efficiency"]) == ("1.00", "50%")
    assert numbers(projected[64], "products", "dense") == [200, 40]
    assert numbers(projected[64], "ghost exchange") == [63 * (0.002 + 4)]


@pytest.mark.parametrize(
    ("options", "preconditioner", "flops"), [([], "sweeps", 8), ([], "none", 4), (["--psd"], "none", 2)]
)
def test_given_rates_apply_to_counted_flops(tmp_path, options, preconditioner, flops):
    define_study(tmp_path, options=options)
    add_report(tmp_path, 2, other=1, preconditioner=preconditioner)
    projected = tables(scaling("report", tmp_path, "--sparse-rate", 5, "--dense-rate", 50).stdout)[2]
    assert numbers(projected[4], "products", "dense") == [flops * 100 / 5 / 4, 800 / 50 / 4]


def test_runs_that_cannot_be_compared_are_named(tmp_path):
    define_study(tmp_path)
    add_report(tmp_path, 1, other=1)
    add_report(tmp_path, 2, other=1, status="unconverged")
    add_report(tmp_path, 4, other=1, resumed=True)
    (tmp_path / "ranks-8-run-1.log").touch()
    text = scaling("report", tmp_path).stdout
    assert [list(table) for table in tables(text)] == [[1], [1]]
    for reason in (
        "ranks-2-run-1 is unconverged",
        "ranks-4-run-1 was resumed",
        "ranks-8-run-1 has no report",
    ):
        assert reason in text


def test_bad_requests_are_refused(tmp_path):
    assert "holds no study" in scaling("report", tmp_path, exit_code=2).stderr
    define_study(tmp_path)
    assert "no finished run" in scaling("report", tmp_path, exit_code=2).stderr
    add_report(tmp_path, 1, other=1)
    assert "another matrix" in scaling("run", tmp_path, "--matrix", "b.mtx", "--ranks", 1, exit_code=2).stderr
    assert "positive" in scaling("run", tmp_path, "--matrix", "a.mtx", "--ranks", "0,1", exit_code=2).stderr
