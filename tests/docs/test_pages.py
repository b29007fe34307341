"""Runs the examples of the manual's pages, and compares their output with what the pages show.

A page runs from top to bottom in an empty folder, and its fenced blocks mean this:

- A block whose paragraph ends in "as `NAME`:" is saved as that file.
- A `python` block is run, in one namespace for the page. A `text` block after it is its output.
- In a `console` block, each `$` line is run by a shell, and the lines below it are its stdout.

Three dots in an output stand for any text. Other blocks, such as `sh` and `py`, are not run.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import HAVE_MPI, MPI_ENVIRONMENT, ROOT

DOCS = ROOT / "docs"
# The scaling study needs Slurm, and is run by the tests that start one.
HOW_TO = sorted(set(DOCS.glob("howto/*.md")) - {DOCS / "howto" / "scaling-study.md"})
GUIDES = ("first-steps", "cli", "python", "integer", "smallest", "least-squares")
PAGES = [*(DOCS / f"{name}.md" for name in GUIDES), *HOW_TO]
BLOCK = re.compile(r"(?:as `([\w.-]+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PYTHON = shlex.quote(sys.executable)


def assert_shows(shown, output, source):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, output, flags), f"{source}\nprinted\n{output}"


def run_in_shell(command):
    command = re.sub(r"\bpython ", f"{PYTHON} ", command)
    command = re.sub(r"\bdistnull ", f"{PYTHON} -m distnull ", command)
    done = subprocess.run(
        command,
        shell=True,
        env={**os.environ, **MPI_ENVIRONMENT},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def provide_for(text):
    if "$ mpiexec" in text and not HAVE_MPI:
        pytest.skip("needs mpiexec, mpi4py and petsc4py")
    if "import pandas" in text:
        pytest.importorskip("pandas")
    if "textbook.xml.gz" in text:
        if not (cobra := find_spec("cobra")):
            pytest.skip("needs cobra, which ships the model")
        shutil.copy(Path(cobra.origin).parent / "data" / "textbook.xml.gz", ".")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    provide_for(text)
    namespace, compared, code = {}, 0, ""
    for name, language, body in BLOCK.findall(text):
        if name:
            Path(name).write_text(body, encoding="utf-8")
        elif language == "python":
            assert not capsys.readouterr().out, f"the page does not show the output of\n{code}"
            exec(code := body, namespace)
        elif language == "text":
            assert_shows(body, capsys.readouterr().out, code)
            compared += 1
        elif language == "console":
            for entry in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                command, shown = entry.split("\n", 1)
                assert_shows(shown, run_in_shell(command), command)
                compared += 1
    assert compared and not capsys.readouterr().out
