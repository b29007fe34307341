"""What every public function does first and last: check its arguments, and warn of an uncertain answer.

Errors, warnings and answers that pass through here name keywords in place of flags.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from distnull.api.keywords import errors_in_keywords, in_keywords, refuse_tolerances, reworded
from distnull.errors import ReadingWarning, ScalingWarning, UncertifiedWarning
from distnull.options import Options
from distnull.parallel.comm import Communicator
from distnull.problem.source import Source, communicator_for, from_object
from distnull.problem.units import warnings_among
from distnull.progress import printable, with_bar
from distnull.result import Result


@contextmanager
def checked(
    A: Any, comm: Any = None, progress: bool = False, **keywords: Any
) -> Iterator[tuple[Source, Options, float]]:
    """The matrix, the options, and the ``perf_counter`` reading from which time counts. Collective."""
    started = time.perf_counter()
    with (
        closing(communicator_for(A, comm)) as communicator,
        checked_options(communicator, progress, **keywords) as options,
    ):
        yield from_object(A, communicator), options, started


@contextmanager
def checked_options(
    communicator: Communicator, progress: bool, unknown: Iterable[str] = (), **keywords: Any
) -> Iterator[Options]:
    """``unknown`` is for a function that passes its ``locals()``: what its signature does not name."""
    with errors_in_keywords():
        with communicator.together():
            refuse_tolerances([*keywords, *unknown])
            if unknown:
                raise TypeError(f"unknown option {min(unknown)!r}")
            options = Options.from_keywords(**keywords)
        with with_bar(options.callback, draw=progress and communicator.rank == 0) as watch:
            options.callback = None if watch is None else lambda state: watch(reworded(state))
            yield options


def warn_of_guesses(guesses: Iterable[str]) -> None:
    """On behalf of a public function's caller."""
    for text in guesses:
        warnings.warn(printable(in_keywords(text)), ReadingWarning, stacklevel=3)


def warn_of_scaling(notes: list[str], stacklevel: int = 3) -> None:
    """On behalf of a public function's caller."""
    for text in warnings_among(notes):
        warnings.warn(in_keywords(text), ScalingWarning, stacklevel=stacklevel)


def warn_if_uncertain(result: Result, or_stopped: bool = False) -> None:
    """On behalf of a public function's caller. ``or_stopped`` is for one who will see no status."""
    warn_of_scaling(result.notes, stacklevel=4)
    reworded(result)
    if result.status in ("ambiguous", "unconverged") or (or_stopped and result.status == "stopped"):
        warnings.warn(f"{result.status}: {result.message}", UncertifiedWarning, stacklevel=3)
