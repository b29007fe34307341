"""What every public function does first and last: check its arguments, and warn of an uncertain answer.

Errors, warnings and answers that pass through here name keywords in place of flags.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

from distnull.api.keywords import errors_in_keywords, in_keywords, refuse_tolerances, reworded
from distnull.errors import ReadingWarning, ScalingWarning, UncertifiedWarning
from distnull.options import Options
from distnull.problem.monitor import Progress
from distnull.problem.source import Source, communicator_for, from_object
from distnull.problem.units import warnings_among
from distnull.progress import printable, with_bar


class Answer(Protocol):
    status: str
    message: str
    notes: list[str]


@contextmanager
def checked(
    A: Any, comm: Any = None, progress: bool = False, **keywords: Any
) -> Iterator[tuple[Source, Options, float]]:
    """The matrix, the options, and the ``perf_counter`` reading from which time counts. Collective.

    A function that passes its ``locals()`` collects what its signature does not name in ``**unknown``.
    """
    started = time.perf_counter()
    keywords.update(keywords.pop("unknown", {}))
    with errors_in_keywords(), closing(communicator_for(A, comm)) as communicator:
        with communicator.together():
            refuse_tolerances(keywords)
            options = Options.from_keywords(**keywords)
        with with_bar(options.callback, draw=progress and communicator.rank == 0) as watch:
            options.callback = None if watch is None else _given_keywords(watch)
            yield from_object(A, communicator), options, started


def _given_keywords(callback: Callable[[Progress], Any]) -> Callable[[Progress], Any]:
    return lambda progress: callback(reworded(progress))


def warn_of_guesses(guesses: Iterable[str]) -> None:
    """On behalf of a public function's caller."""
    for text in guesses:
        warnings.warn(printable(in_keywords(text)), ReadingWarning, stacklevel=3)


def warn_of_scaling(notes: list[str], stacklevel: int = 3) -> None:
    """On behalf of a public function's caller."""
    for text in warnings_among(notes):
        warnings.warn(in_keywords(text), ScalingWarning, stacklevel=stacklevel)


def warn_if_uncertain(result: Answer, or_stopped: bool = False) -> None:
    """On behalf of a public function's caller. ``or_stopped`` is for one who will see no status."""
    warn_of_scaling(result.notes, stacklevel=4)
    reworded(result)
    if result.status in ("ambiguous", "unconverged") or (or_stopped and result.status == "stopped"):
        warnings.warn(f"{result.status}: {result.message}", UncertifiedWarning, stacklevel=3)
