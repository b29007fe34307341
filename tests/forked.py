"""Runs the command line in a fork of a process that has imported it, since imports outlast a small solve."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["distnull.cli.main", "distnull.cli.commands"])


def run(arguments, environment, timeout, cwd):
    """Like ``subprocess.run`` of ``python -m distnull``. The return code is None after the timeout."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        for path in outputs:
            path.touch()
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        process = _CONTEXT.Process(target=_main, args=(arguments, environment, cwd, cores, outputs))
        process.start()
        try:
            process.join(timeout)
            code = process.exitcode
        finally:
            process.kill()
            process.join()
        return subprocess.CompletedProcess(arguments, code, *(path.read_text() for path in outputs))


def _main(arguments, environment, cwd, cores, outputs):
    if cores:
        os.sched_setaffinity(0, cores)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd or ".")
    for number, path in enumerate(outputs, 1):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), number)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    sys.argv[1:] = arguments
    runpy.run_module("distnull", run_name="__main__", alter_sys=True)
