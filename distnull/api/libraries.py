"""Tells the user which optional libraries are missing, why, and when that has cost time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from distnull.errors import InputError
from distnull.linalg import cholmod, multigrid
from distnull.operators.factor_systems import Form
from distnull.parallel import launch
from distnull.parallel.comm import Communicator

# CHOLMOD would order and factor these. It cannot pivot, as the augmented system needs.
_DEFINITE_FACTORS = tuple(f"a factor of {form.value}" for form in Form if form is not Form.AUGMENTED)
_LONG_SECONDS = 1.0
_LARGE_SHARE = 0.2
# Of a whole factorization by SuperLU, against one by CHOLMOD.
_SLOWNESS = 4


def optional_libraries() -> tuple[dict[str, str | bool | None], list[str]]:
    """Their versions, and why the missing ones did not load. Starts MPI."""
    try:
        version, obstacle = cholmod.version(), cholmod.obstacle()
    except InputError as error:
        version, obstacle = None, str(error)
    versions = {"cholmod": version, "pyamg": multigrid.version(), **launch.parallel_versions()}
    obstacles = obstacle and _without_cholmod(obstacle), multigrid.obstacle(), launch.petsc_obstacle()
    return versions, [text for text in obstacles if text]


def notes_on_lost_time(steps: Sequence[dict[str, Any]], comm: Communicator) -> list[str]:
    """For the report's ``steps``, which are the same on all ranks. Collective."""
    factoring = [step for step in steps if any(name in step["name"] for name in _DEFINITE_FACTORS)]
    total, spent = (sum(step["seconds"] or 0 for step in some) for some in (steps, factoring))
    passed_over = [step["predicted_seconds"] or 0 for step in factoring if step["seconds"] is None]
    was_slow = spent >= max(_LONG_SECONDS, _LARGE_SHARE * total)
    would_have_won = any(0 < price / _SLOWNESS < total - 2 * _LONG_SECONDS for price in passed_over)
    if not (was_slow or would_have_won):
        return []
    with comm.together():
        obstacle = cholmod.obstacle()
    return [_without_cholmod(text) for text in comm.allgather(obstacle) if text][:1]


def _without_cholmod(obstacle: str) -> str:
    return f"factorizations are several times slower without CHOLMOD: {obstacle}"
