"""Connects a run to its checkpoint folder: what is saved, and how a run takes it up again."""

from __future__ import annotations

from typing import Any

import numpy as np

from distnull.api.run import Run
from distnull.certify.candidate import Failure
from distnull.certify.verdict import Verdict, unconverged
from distnull.errors import InputError
from distnull.io.checkpoint import Checkpoint
from distnull.problem.monitor import Halt
from distnull.problem.unfinished import Work

# What a disk is taken to write, until a checkpoint has been timed.
_BYTES_PER_SECOND = 2e8


class Resumption:
    """Loads the checkpoint, if the options name one and it exists. Collective."""

    def __init__(self, run: Run) -> None:
        self._certifier, self._search, search = run.certifier, run.search, run.search
        self._checkpoint = None
        self.resumed = False
        self._inherited_progress: Any = None
        if run.options.checkpoint is None:
            return
        self._checkpoint = Checkpoint(run.options.checkpoint, search.comm, *run.reduction.identity())
        with search.comm.profile.phase("io"):
            state = self._checkpoint.load(search.basis)
            blocks = self._checkpoint.load_unfinished(search.basis)
        if state is not None:
            self._restore(state, blocks)
            self._inherited_progress = self._progress()
        search.monitor.save, search.monitor.unfinished.is_saved = self.save, True
        search.monitor.seconds_to_save = lambda: (
            8 * search.basis.rows * (search.basis.count - search.basis.saved) / _BYTES_PER_SECOND
        )

    def save(self) -> bool:
        """Whether there is now a checkpoint of the present state. A full disk does not end the run."""
        if self._checkpoint is None:
            return False
        self._search.monitor.announce("checkpoint")
        basis, monitor = self._search.basis, self._search.monitor
        unchanged = basis.saved
        try:
            with self._search.comm.profile.phase("io"):
                unfinished = monitor.unfinished.snapshot()
                blocks = {name: work.block for name, work in unfinished.items() if work.block is not None}
                self._checkpoint.save(basis, self._state(unfinished), blocks)
        except InputError as error:
            monitor.note(f"a checkpoint was not saved: {error}")
            return False
        finally:
            if monitor.phase == "refine":
                # The filter that has paused goes on changing these vectors, and does not say so again.
                basis.saved = unchanged
        return True

    def verdict_after(self, halt: Halt) -> Verdict:
        if self.save() and halt.resumable:
            message = f"{halt}; the same command continues from the checkpoint"
            if self._inherited_progress == self._progress() and self._search.monitor.phase != "refine":
                message += (
                    f", but this run was too short to advance it in the phase {self._search.monitor.phase}"
                )
            return Verdict("stopped", message, (0, self._certifier.problem.matrix.shape[1]))
        return unconverged(self._certifier.problem, Failure(str(halt), halt.remedy))

    def _progress(self) -> Any:
        """It changes with every step that a checkpoint keeps, except those of refinement."""
        unfinished = self._search.monitor.unfinished.snapshot()
        marks = {name: {**work.facts, "operator": None} for name, work in unfinished.items()}
        return self._search.basis.count, marks

    def _state(self, unfinished: dict[str, Work]) -> dict[str, Any]:
        search, monitor = self._search, self._search.monitor
        return {
            "draws": [
                max(pair) for pair in zip(search.random.draws, self._certifier.random.draws, strict=True)
            ],
            "attempts": self._certifier.random_tests,
            "matvecs": monitor.matvecs,
            "restarts": monitor.restarts,
            "history": monitor.history,
            "unfinished": {name: work.facts for name, work in unfinished.items()},
        }

    def _restore(self, state: dict[str, Any], blocks: dict[str, np.ndarray]) -> None:
        search, monitor = self._search, self._search.monitor
        self.resumed = True
        # Fresh draws keep new probes independent of the stored vectors.
        search.random.draws, self._certifier.random.draws = list(state["draws"]), list(state["draws"])
        self._certifier.random_tests = state["attempts"]
        monitor.matvecs = monitor.inherited_matvecs = state["matvecs"]
        monitor.restarts, monitor.history = state["restarts"], [tuple(point) for point in state["history"]]
        monitor.unfinished.inherited = {
            name: Work(facts, blocks.get(name)) for name, facts in state["unfinished"].items()
        }
