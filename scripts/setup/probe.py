"""Questions that the set-up puts to a candidate Python. A "no" is a non-zero exit and a reason."""

import ctypes
import importlib.metadata
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

LAUNCH_SECONDS = 60


def toolchain() -> None:
    """Can this Python make a venv and compile the kernel?"""
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit(f"{sys.executable} is older than Python 3.10")
    if not importlib.util.find_spec("ensurepip"):
        sys.exit(f"{sys.executable} cannot make a venv (Debian: python3-venv)")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit(f"{sys.executable} has no headers (Debian: python3-dev)")
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))[0]
    if not shutil.which(compiler):
        sys.exit(f"the C compiler {compiler} is missing")


def cholmod() -> None:
    """Can CHOLMOD be loaded?"""
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from distnull.linalg.library_paths import CHOLMOD_VERSIONS, candidates

    if os.environ.get("DISTNULL_CHOLMOD"):
        return
    for name in candidates("cholmod", CHOLMOD_VERSIONS):
        with suppress(OSError):
            ctypes.CDLL(name)
            return
    sys.exit("there is no CHOLMOD library")


def scipy_to_keep(oldest: str) -> None:
    """Print the requirement for the installed SciPy, if that is recent enough."""
    with suppress(importlib.metadata.PackageNotFoundError):
        major, minor = map(int, importlib.metadata.version("scipy").split(".")[:2])
        if (major, minor) >= tuple(map(int, (oldest or "0").split("."))):
            print(f"scipy~={major}.{minor}.0")


def scalars(wanted: str) -> None:
    """Is PETSc's build real, or complex, as wanted?"""
    from petsc4py import PETSc

    if issubclass(PETSc.ScalarType, complex) != (wanted == "complex"):
        sys.exit(f"the PETSc in {sys.prefix} is not {wanted}: remove that folder, or name another")


def forbid_deprecated_calls() -> None:
    """Make distnull's deprecated calls errors in every process of this environment, not only in pytest's."""
    kinds = "DeprecationWarning, PendingDeprecationWarning, FutureWarning"
    errors = f"[__import__('warnings').filterwarnings('error', '', kind, 'distnull') for kind in ({kinds})]"
    Path(sysconfig.get_path("purelib"), "distnull-strict.pth").write_text(f"import warnings; {errors}\n")


def launch(oldest_petsc: str) -> None:
    """Do mpiexec, mpi4py and petsc4py work together?"""
    for module in ("mpi4py", "petsc4py"):
        if not importlib.util.find_spec(module):
            sys.exit(f"{sys.executable} has no {module}")
    if not shutil.which("mpiexec"):
        sys.exit("mpiexec is not on PATH")
    with subprocess.Popen(["mpiexec", "-n", "2", sys.executable, __file__, "rank", oldest_petsc]) as job:
        try:
            sys.exit(job.wait(LAUNCH_SECONDS))
        except subprocess.TimeoutExpired:
            job.terminate()
            sys.exit(f"two ranks did not finish in {LAUNCH_SECONDS} s")


def rank(oldest_petsc: str) -> None:
    """One of the two ranks that ``launch`` starts."""
    from mpi4py import MPI
    from petsc4py import PETSc

    if PETSc.Sys.getVersion() < tuple(map(int, oldest_petsc.split("."))):
        sys.exit(f"PETSc is older than {oldest_petsc}")
    if MPI.COMM_WORLD.size != 2 or PETSc.COMM_WORLD.size != 2:
        sys.exit("mpiexec, mpi4py and petsc4py do not share one MPI library")


def share(venv_python: str) -> None:
    """Show this Python's numerical packages to a venv, even those that only a variable made visible."""
    specs = map(importlib.util.find_spec, ("petsc4py", "mpi4py", "numpy", "scipy", "h5py"))
    homes = {Path(spec.origin).parent.parent for spec in specs if spec and spec.origin}
    where = "import sysconfig; print(sysconfig.get_path('purelib'))"
    site_packages = subprocess.check_output([venv_python, "-c", where], text=True).rstrip("\n")
    lines = [f"{folder}\n" for folder in sys.path if Path(folder) in homes]
    libraries = Path(sys.prefix, "lib")
    if any(libraries.glob("libmpi.*")):
        # mpi4py's wheel looks for MPI in its own prefix, and from the venv would find the system's instead.
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!r})\n")
    Path(site_packages, "distnull-petsc.pth").write_text("".join(lines))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
