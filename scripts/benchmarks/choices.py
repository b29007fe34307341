"""Holds the planner against the choices that a user could make, and against itself with a route less."""

from __future__ import annotations

import math
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import scipy.sparse as sp

import distnull
from benchmarks.cases import CASES, Case
from distnull import null_space
from distnull.options import METHODS, PRECONDITIONERS
from distnull.planning import routes
from distnull.planning.scheduler import Estimate, Offer

# The default may take this many times as long as the best choice, plus these seconds.
_FACTOR, _SLACK = 2, 0.2
# A route that gains less than this everywhere is not worth having.
_LEAST_GAIN = 1.2
_TIMEOUT = 600


class Timing(NamedTuple):
    seconds: float  # infinite unless the answer was right and in time
    route: str = ""


def compare(names: list[str], without: list[str] | None) -> int:
    """Prints a table. Returns 1 if some choice beats the default by too much."""
    titles = [f"Without {route}" for route in without] if without else ["A choice that is much faster"]
    print(f"| Matrix | Seconds | Route | {' | '.join(titles)} |\n" + "|---" * (3 + len(titles)) + "|")
    failed = False
    for name in (name for name in names if CASES[name].path):
        case = CASES[name]
        matrix = case.load()
        default = _best_of_two(case, matrix, _TIMEOUT, {})
        if without:
            limit = 3 * default.seconds + _SLACK
            cells = [_gain(default, _best_of_two(case, matrix, limit, {}, route), limit) for route in without]
        else:
            faster = list(_much_faster(case, matrix, default))
            cells, failed = ["; ".join(faster) or "none"], failed or bool(faster)
        print(f"| {name} | {default.seconds:.2f} | {default.route} | {' | '.join(cells)} |", flush=True)
    return int(failed)


def _much_faster(case: Case, matrix: sp.csr_array, default: Timing) -> Iterator[str]:
    """Each choice gets only as long as it would need to break the bound."""
    limit = (min(default.seconds, _TIMEOUT) - _SLACK) / _FACTOR
    choices = [(method, "auto") for method in METHODS if method != "auto"] + [("eliminate", "factor")]
    choices += [
        (method, other) for method in ("filter", "lanczos") for other in PRECONDITIONERS if other != "auto"
    ]
    for method, preconditioner in choices if limit > 0 else ():
        options = {"method": method, "preconditioner": preconditioner}
        if (seconds := _timed(case, matrix, limit, options).seconds) < limit:
            yield f"--method {method} --preconditioner {preconditioner}: {seconds:.2f}"


def _gain(default: Timing, other: Timing, limit: float) -> str:
    if other.seconds > limit:
        return f"over {limit:.1f}"
    return (
        f"{other.seconds:.2f}" if not 1 / _LEAST_GAIN < other.seconds / default.seconds < _LEAST_GAIN else ""
    )


def _best_of_two(
    case: Case, matrix: sp.csr_array, limit: float, options: dict[str, Any], without: str = ""
) -> Timing:
    """A slow run is not repeated."""
    first = _timed(case, matrix, limit, options, without)
    return first if first.seconds > 1 else min(first, _timed(case, matrix, limit, options, without))


def _timed(
    case: Case, matrix: sp.csr_array, limit: float, options: dict[str, Any], without: str = ""
) -> Timing:
    """In a forked process, which has the matrix already and can be ended at once."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_solve, args=(case, matrix, options, without, sender))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit + 0.05) else Timing(math.inf)
    except EOFError:
        return Timing(math.inf)
    finally:
        child.kill()
        child.join()


def _solve(
    case: Case, matrix: sp.csr_array, options: dict[str, Any], without: str, sender: Connection
) -> None:
    warnings.simplefilter("ignore")
    if without:
        routes.ROUTES = tuple(
            route for route in routes.ROUTES if not _is_called(Offer(route, Estimate(0)).title, without)
        )
    began = time.perf_counter()
    try:
        result = null_space(matrix, **case.options, **options)
    except distnull.DistnullError:
        return
    right = (
        (result.status, result.nullity) == ("certified", case.nullity)
        if case.has_gap
        else result.status == "ambiguous"
    )
    route = result.method + f" with {result.preconditioner}" * (result.preconditioner != "none")
    sender.send(Timing(time.perf_counter() - began if right else math.inf, route))


def _is_called(title: str, name: str) -> bool:
    """By its whole title, or by what follows the method."""
    return name in (title, title.partition(" with ")[2])
