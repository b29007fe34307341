"""scripts/run, scripts/test and .ci/run, in a miniature project that installs offline."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest
from support import HAVE_MPI, MPI_ENVIRONMENT, ROOT

pytestmark = pytest.mark.xdist_group("miniature_project")
needs_mpi = pytest.mark.skipif(not HAVE_MPI, reason="needs mpiexec, mpi4py and petsc4py")

PYPROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
# "petsc4py>=3.18"
"""

BACKEND = """
import os, pathlib, time, zipfile

def build_editable(folder, config_settings=None, metadata_directory=None):
    with open("builds", "a") as builds:
        builds.write("x")
    time.sleep(float(os.environ.get("BUILD_SECONDS", 0)))
    pathlib.Path("distnull/kernels/built.so").touch()
    files = {
        "METADATA": "Metadata-Version: 2.1\\nName: mini\\nVersion: 1\\nProvides-Extra: plot\\n",
        "WHEEL": "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n",
        "entry_points.txt": "[console_scripts]\\ndistnull = command:main\\n",
        "RECORD": "",
    }
    with zipfile.ZipFile(f"{folder}/mini-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("mini.pth", os.getcwd())
        for name, text in files.items():
            wheel.writestr(f"mini-1.dist-info/{name}", text)
    return "mini-1-py3-none-any.whl"
"""

COMMAND = """
import json, os, signal, sys, time

def main():
    from mpi4py import MPI
    world, action = MPI.COMM_WORLD, sys.argv[1]
    received = []
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, coordinates: received.append(number))
    world.Barrier()
    if world.rank == 0:
        print(json.dumps({"cwd": os.getcwd(), "args": sys.argv[1:], "ranks": world.size}), flush=True)
        if action not in ("0", "wait"):
            print("the one line", file=sys.stderr, flush=True)
    deadline = time.time() + 30
    while action == "wait" and not received and time.time() < deadline:
        time.sleep(0.02)
    world.Barrier()
    return 100 + received[0] if received else int(action)
"""


# One write for the whole line, since two tools run at once.
TOOL = """
import os, sys
os.write(1, " ".join(["{0}", *sys.argv[1:]]).encode() + b"\\n")
sys.exit(os.environ.get("FAILING") == "{0}")
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


def make_clone(parent):
    clone = parent / "a clone"
    for folder in ("scripts", ".ci"):
        shutil.copytree(ROOT / folder, clone / folder)
    sources = {"pyproject.toml": PYPROJECT, "backend.py": BACKEND, "command.py": COMMAND, "builds": ""}
    for name, text in {**sources, "distnull/kernels/kernel.c": ""}.items():
        write(clone / name, text)
    return clone


@contextmanager
def started(*command, cwd=None, **variables):
    """A script with none of the caller's distnull or Open MPI settings, and no way to a package index."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("DISTNULL_") and name not in MPI_ENVIRONMENT
    }
    offline = {"DISTNULL_SETUP": "existing", "DISTNULL_INSTALL_SLURM": "0", "PIP_NO_INDEX": "1"}
    offline["DISTNULL_CHOLMOD"] = "0"
    with subprocess.Popen(
        list(map(str, command)),
        cwd=cwd,
        env={**inherited, **offline, "DISTNULL_PYTHON": sys.executable, **variables},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGTERM)


def finish(process):
    stdout, stderr = process.communicate(timeout=150)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def call(*command, **keywords):
    with started(*command, **keywords) as process:
        return finish(process)


def builds(clone):
    return len((clone / "builds").read_text())


@pytest.fixture
def fresh(tmp_path):
    return make_clone(tmp_path)


@pytest.fixture(scope="module")
def first_calls(tmp_path_factory):
    clone = make_clone(tmp_path_factory.mktemp("scripts"))
    with started(clone / "scripts/run", 0) as first, started(clone / "scripts/run", 0) as second:
        return clone, [finish(first), finish(second)]


@pytest.fixture
def ready(first_calls):
    clone, _ = first_calls
    done = call(clone / "scripts/run", 0)
    assert done.returncode == 0, done.stderr
    return clone


@needs_mpi
def test_concurrent_first_calls_set_up_once_and_keep_stdout_clean(first_calls):
    _, calls = first_calls
    for done in calls:
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["ranks"] == 1
    assert sum(done.stderr.count("installing distnull[plot,sbml]") for done in calls) == 1


@needs_mpi
def test_a_later_call_is_silent_through_a_link_from_another_folder(ready, tmp_path):
    (tmp_path / "link").symlink_to(ready / "scripts/run")
    before = builds(ready)
    done = call("./link", 0, "two words", "", "-n", cwd=tmp_path)
    assert (done.returncode, done.stderr, builds(ready)) == (0, "", before)
    assert json.loads(done.stdout) == {"cwd": str(tmp_path), "args": ["0", "two words", "", "-n"], "ranks": 1}


@needs_mpi
def test_the_venv_finds_petsc4py_with_no_variable_set(ready):
    code = "from mpi4py import MPI; from petsc4py import PETSc; print(PETSc.COMM_WORLD.tompi4py().size)"
    # Open MPI 5 does not start without a home.
    done = call("env", "-i", f"PATH={os.defpath}", f"HOME={ready}", ready / ".venv/bin/python", "-c", code)
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr


@needs_mpi
def test_another_launcher_on_a_later_path_is_not_used(ready, tmp_path):
    write(tmp_path / "mpiexec", "#!/bin/sh\nexit 9\n")
    done = call(ready / "scripts/run", "-n", 2, 0, PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (0, 2)


@needs_mpi
@pytest.mark.parametrize(("ranks", "code"), [(None, 3), (2, 2), (3, 75)])
def test_exit_codes_come_through_with_no_banner(ready, ranks, code):
    done = call(ready / "scripts/run", *(["-n", ranks] if ranks else []), code)
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (code, ranks or 1)
    if "prterun detected" in done.stderr:
        pytest.xfail("Open MPI 5 prints its banner even when told to be quiet")
    assert done.stderr == "the one line\n"


@needs_mpi
@pytest.mark.parametrize(
    ("launch", "number"),
    [([], signal.SIGUSR1), ([], signal.SIGTERM), ([], signal.SIGINT), (["-n", 2], signal.SIGUSR1)],
)
def test_signals_reach_the_command(ready, launch, number):
    with started(ready / "scripts/run", *launch, "wait") as process:
        process.stdout.readline()
        process.send_signal(number)
        assert finish(process).returncode == 100 + number


@needs_mpi
@pytest.mark.parametrize("change", ["pyproject.toml", "setup.py", "distnull/kernels/new.h", None])
def test_changed_build_inputs_or_a_lost_library_install_again(ready, change):
    before = builds(ready)
    if change:
        with open(ready / change, "a") as file:
            file.write("\n")
    else:
        (ready / "distnull/kernels/built.so").unlink()
    assert call(ready / "scripts/run", 0).returncode == 0
    assert builds(ready) == before + 1


@needs_mpi
def test_a_killed_set_up_is_finished_by_the_next_call(fresh, tmp_path):
    run, elsewhere = fresh / "scripts/run", {"cwd": tmp_path, "DISTNULL_VENV": "other venv"}
    with started(run, 0, BUILD_SECONDS="100", **elsewhere) as process:
        while not builds(fresh):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    done = call(run, 0, **elsewhere)
    assert (done.returncode, builds(fresh)) == (0, 2), done.stderr
    assert (tmp_path / "other venv/bin/distnull").exists()
    assert not (fresh / ".venv").exists()


@needs_mpi
def test_ci_runs_each_check_before_the_tests_and_stops_at_a_failure(ready):
    # The working directory comes first on sys.path, so these stand in for the tools.
    for name in ("ruff", "mypy", "sphinx"):
        write(ready / f"{name}.py", TOOL.format(name))
    write(ready / "pytest.py", "import os, sys; print(os.environ['DISTNULL_DATA'], *sys.argv[1:])")
    shared = ready.parent / "shared"
    shared.mkdir()
    checks = ["ruff check", "ruff format --check", "mypy", "sphinx -W --keep-going -q docs build/site"]

    def tools_run(done):
        lines = done.stdout.splitlines()
        return [*lines[:2], *sorted(lines[2:4]), *lines[4:]]

    done = call("bash", ".ci/run", "-k", "some", cwd=ready)
    assert (done.returncode, tools_run(done)) == (0, [*checks, f"{shared} -n auto -k some"]), done.stderr
    done = call(ready / ".ci/run", cwd=shared, DISTNULL_DATA="mine")
    assert done.stdout.splitlines()[-1] == f"{shared / 'mine'} -n auto"
    for failing, count in (("ruff", 1), ("mypy", 4), ("sphinx", 4)):
        done = call(ready / "scripts/test", FAILING=failing)
        assert (done.returncode, tools_run(done)) == (1, checks[:count])
    assert call(ready / "scripts/run", 0).stderr == "", "the set-up for tests also serves scripts/run"


@pytest.mark.parametrize(
    ("arguments", "variables", "cause"),
    [(["-n"], {}, "-n"), (["-n", "0"], {}, "'0'"), ([], {"DISTNULL_SETUP": "spack"}, "'spack'")],
)
def test_bad_use_gets_one_line_before_any_set_up(fresh, arguments, variables, cause):
    done = call(fresh / "scripts/run", *arguments, **variables)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr
    assert not (fresh / ".venv").exists()


def test_a_folder_of_the_users_is_never_emptied(fresh):
    write(fresh / ".venv/thesis.tex", "precious")
    done = call(fresh / "scripts/run", 0)
    assert done.returncode == 2
    assert os.listdir(fresh / ".venv") == ["thesis.tex"]


def test_a_forced_route_that_fails_tries_no_other(fresh):
    done = call(fresh / "scripts/run", 0, DISTNULL_PYTHON=str(fresh / "no-python"))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "tried: existing)" in done.stderr


def with_mock_apt(clone, function, offered="3.22.5", install_status=0):
    """Call a set-up function where only munge is installed. Return its result and what it ran as root."""
    record = 'echo "${0##*/} $*" >>"$CALLS"'
    mocks = {
        "sudo": 'shift; exec "$@"',
        "dpkg-query": 'case "$*" in *munge) echo installed;; *) exit 1;; esac',
        "apt-cache": f"echo '  Candidate: {offered}'",
        "apt-get": f'{record}; [ "$1" = update ] || exit {install_status}',
        "dpkg": f'[ "$1" = --configure ] || exec {shutil.which("dpkg")} "$@"',
        "invoke-rc.d": record,
        "update-rc.d": record,
    }
    for name, body in mocks.items():
        write(clone / "mocks" / name, f"#!/bin/sh\n{body}\n")
    script = f"set -euo pipefail; root=$PWD; source scripts/setup/venv.sh; claim_venv; {function}"
    path = f"{clone / 'mocks'}:{os.environ['PATH']}"
    done = call("bash", "-c", script, cwd=clone, PATH=path, CALLS=str(clone / "calls"))
    return done, (clone / "calls").read_text().splitlines()


@pytest.mark.skipif(not shutil.which("dpkg"), reason="needs dpkg to compare versions")
@pytest.mark.parametrize(
    ("offered", "installs"), [("3.22.5+dfsg1-2", True), ("3.15.1-1", False), ("(none)", False)]
)
def test_petsc_packages_are_announced_and_installed_only_if_recent(fresh, offered, installs):
    done, calls = with_mock_apt(fresh, "install_petsc_packages", offered)
    assert "python3-petsc4py-real" in done.stderr.splitlines()[0]
    assert [line.split()[1] for line in calls] == ["update", "install"][: 1 + installs]
    assert (done.returncode == 0) == installs


@pytest.mark.parametrize("install_status", [0, 100])
def test_only_new_slurm_daemons_are_turned_off_and_failure_is_not_fatal(fresh, install_status):
    done, calls = with_mock_apt(fresh, "install_slurm_packages", install_status=install_status)
    assert done.returncode == 0
    assert ("could not be installed" in done.stderr) == bool(install_status)
    assert calls[2:] == [
        line
        for daemon in ("slurmctld", "slurmd")
        for line in (f"invoke-rc.d {daemon} stop", f"update-rc.d {daemon} disable")
    ]


@pytest.mark.parametrize(("install_status", "tries"), [(0, 1), (100, 3)])
def test_a_missing_cholmod_is_installed_and_failure_is_not_fatal(fresh, install_status, tries):
    done, calls = with_mock_apt(fresh, "unset DISTNULL_CHOLMOD; offer_cholmod", install_status=install_status)
    assert done.returncode == 0
    assert sum("libcholmod" in line for line in calls) == tries
    assert ("will be slower" in done.stderr) == bool(install_status)


def with_mock_conda(clone, function, status=0, **variables):
    """Call a set-up function where only the conda route can work. Return its result and conda's arguments."""
    shutil.copy(ROOT / "environment.yml", clone)
    tool = f'printf "%s\\n" "$@" >"$CALLS"; mkdir -p "$4/bin"; touch "$4/bin/python"; exit {status}'
    write(clone / "mocks/micromamba", f"#!/bin/sh\n{tool}\n")
    others = "".join(f"route_{name}() {{ false; }}; " for name in ("existing", "system", "pip"))
    others += 'runs_on_two_ranks() { [[ -e $1 ]]; }; record_route() { echo "$1"; }'
    script = f"set -euo pipefail; root=$PWD; source scripts/setup/venv.sh; {others}; claim_venv; {function}"
    variables.update(PATH=f"{clone / 'mocks'}:{os.environ['PATH']}", CALLS=str(clone / "calls"))
    done = call("bash", "-c", script, cwd=clone, DISTNULL_SETUP="auto", **variables)
    return done, (clone / "calls").read_text().splitlines()


@pytest.mark.parametrize("scalars", ["real", "complex"])
def test_conda_steps_in_with_the_packages_of_environment_yml(fresh, tmp_path, scalars):
    cache = tmp_path / "cache"
    done, words = with_mock_conda(
        fresh, "provide_petsc", DISTNULL_PETSC_SCALARS=scalars, XDG_CACHE_HOME=str(cache)
    )
    assert (done.returncode, done.stdout) == (0, "conda\n"), done.stderr
    listed = pytest.importorskip("yaml").safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert words[4:7] == ["--override-channels", "--channel", "conda-forge"]
    assert words[7:] == [name.replace("real", scalars) for name in listed]
    assert (fresh / ".venv/bin/python").resolve().is_relative_to(cache), (
        "conda cannot have a space in its path"
    )


def test_a_failure_of_conda_leaves_the_next_route_its_turn(fresh, tmp_path):
    done, _ = with_mock_conda(fresh, "provide_petsc", status=1, XDG_CACHE_HOME=str(tmp_path))
    assert done.returncode == 1 and "tried: existing system conda pip" in done.stderr
