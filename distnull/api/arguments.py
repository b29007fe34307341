"""What every public function does first and last: check its arguments, and warn of an uncertain answer."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from distnull.errors import ScalingWarning, UncertifiedWarning
from distnull.options import Options
from distnull.problem.source import Source, communicator_for, from_object
from distnull.problem.units import warnings_among
from distnull.progress import with_bar
from distnull.result import Result


@contextmanager
def checked(
    A: Any, comm: Any = None, progress: bool = False, **keywords: Any
) -> Iterator[tuple[Source, Options, float]]:
    """The matrix, the options, and the ``perf_counter`` reading from which time counts. Collective."""
    started = time.perf_counter()
    with closing(communicator_for(A, comm)) as communicator:
        with communicator.together():
            options = Options.from_keywords(**keywords)
        with with_bar(options.callback, draw=progress and communicator.rank == 0) as options.callback:
            yield from_object(A, communicator), options, started


def warn_of_scaling(notes: list[str], stacklevel: int = 3) -> None:
    """On behalf of a public function's caller."""
    for text in warnings_among(notes):
        warnings.warn(text, ScalingWarning, stacklevel=stacklevel)


def warn_if_uncertain(result: Result, or_stopped: bool = False) -> None:
    """On behalf of a public function's caller. ``or_stopped`` is for one who will see no status."""
    warn_of_scaling(result.notes, stacklevel=4)
    if result.status in ("ambiguous", "unconverged") or (or_stopped and result.status == "stopped"):
        warnings.warn(f"{result.status}: {result.message}", UncertifiedWarning, stacklevel=3)
