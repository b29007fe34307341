"""One long run, killed a hundred times."""

import os
import random
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import pytest
from hosts import long_test
from stored import checked_blocks, manifest, saved_vectors
from support import MPI_ENVIRONMENT, python_command, report_of

from distnull import gallery

KILLS, NULLITY = 100, 2000
SPEC = f"gallery:planted-9000-5000-{NULLITY}"
# Each rank gives its pid once the checkpoint is loaded, and rank 0 reports each save that has returned.
REPORTING = """
import os, sys
from distnull.cli.main import main
from distnull.io.checkpoint import Checkpoint

load, save = Checkpoint.load, Checkpoint.save

def load_and_report(self, basis):
    state = load(self, basis)
    os.write(1, f"pid {os.getpid()}\\n".encode())
    return state

def save_and_report(self, basis, state, unfinished):
    save(self, basis, state, unfinished)
    if basis.comm.rank == 0:
        os.write(1, f"saved {state['matvecs']} {basis.count}\\n".encode())

Checkpoint.load, Checkpoint.save = load_and_report, save_and_report
sys.exit(main())
"""


def run_until_killed(arguments, chance, start):
    """On 1 to 3 ranks. One or all are killed, at a random moment past ``start`` products.

    Returns the products and vectors of each save.
    """
    # One run in ten is killed as it begins.
    ranks, products = chance.choice([1, 2, 3]), start + chance.randrange(-50, 450)
    with subprocess.Popen(
        python_command(
            "-c", REPORTING, *arguments, "--checkpoint-every=0.005", ranks=ranks if ranks > 1 else None
        ),
        env={**os.environ, **MPI_ENVIRONMENT},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            lines = []
            while (
                len(numbers(lines, "pid")) < ranks
                or max(numbers(lines, "saved"), default=(start,))[0] < products
            ):
                lines.append(process.stdout.readline())
                assert lines[-1], process.stderr.read()
            time.sleep(chance.uniform(0, 0.05))
            pids = [pid for (pid,) in numbers(lines, "pid")]
            for pid in chance.choice([pids, [chance.choice(pids)]]):
                # The launcher may be quicker.
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            lines += process.stdout.readlines()
            assert process.wait(60) != 0, "the run ended before it was killed"
        finally:
            process.terminate()
    return numbers(lines, "saved")


def numbers(lines, word):
    return [tuple(map(int, line.split()[1:])) for line in lines if line.startswith(word)]


def was_saving(folder):
    contents = manifest(folder)["contents"]
    named = {
        part["file"]
        for each in (*contents["segments"], *contents["unfinished"].values())
        for part in each["parts"]
    }
    return any(
        path.name not in named for pattern in ("part-*", ".partial-*") for path in folder.glob(pattern)
    )


@long_test
@pytest.mark.timeout(3600)
def test_a_hundred_kills_at_random_moments_lose_no_checkpoint(tmp_path):
    folder, chance = tmp_path / "checkpoint", random.Random(0)
    solve = ["solve", SPEC, "--method=lanczos", "--preconditioner=none", "--block-size=4", "--quiet"]
    last, in_a_save, saves = (0, 0), 0, 0
    for _ in range(KILLS):
        reported = run_until_killed([*solve, "--checkpoint", folder], chance, last[0])
        last, saves = max([last, *reported]), saves + len(reported)
        if saves:
            checked_blocks(folder)
            held = manifest(folder)["contents"]["state"]["matvecs"], saved_vectors(folder)
            assert held[0] >= last[0] and held[1] >= last[1]
            last, in_a_save = held, in_a_save + was_saving(folder)
    assert last[1] > 0 and in_a_save > 0

    report = report_of(*solve, "--checkpoint", folder, "-o", tmp_path / "basis.npy", timeout=600)
    basis = np.load(tmp_path / "basis.npy")
    assert (report["status"], report["resumed"]) == ("certified", True) and not was_saving(folder)
    assert np.allclose(basis.T @ basis, np.eye(NULLITY))
    assert np.abs(gallery.generate(SPEC) @ basis).max() < 1e-10
    print(
        f"\n{KILLS} kills, {in_a_save} of which left a save half done; {saves} saves; "
        f"{last[1]} of {NULLITY} vectors were found between the kills"
    )
