"""Certified null spaces of large sparse matrices."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distnull.errors import (
    DistnullError,
    InputError,
    InsufficientMemoryError,
    ReadingWarning,
    ScalingWarning,
    UncertifiedWarning,
)
from distnull.version import __version__

if TYPE_CHECKING:
    from distnull.api.attach import attach_null_spaces
    from distnull.api.least_squares import Solution, lstsq
    from distnull.api.null_space import null_space
    from distnull.api.plan import Plan, plan
    from distnull.api.pseudoinverse import pinv, projector
    from distnull.api.rank import matrix_rank
    from distnull.api.reading import read_matrix
    from distnull.api.singular_values import SingularValues
    from distnull.api.smallest import smallest_singular
    from distnull.api.verify import verify
    from distnull.problem.monitor import Progress
    from distnull.result import Result

__all__ = [
    "DistnullError",
    "InputError",
    "InsufficientMemoryError",
    "Plan",
    "Progress",
    "ReadingWarning",
    "Result",
    "ScalingWarning",
    "SingularValues",
    "Solution",
    "UncertifiedWarning",
    "__version__",
    "attach_null_spaces",
    "lstsq",
    "matrix_rank",
    "null_space",
    "pinv",
    "plan",
    "projector",
    "read_matrix",
    "smallest_singular",
    "verify",
]

# Loaded on first use, so that the command line can set up BLAS and signals before NumPy starts.
_HOMES = {
    "Plan": "api.plan",
    "Progress": "problem.monitor",
    "Result": "result",
    "SingularValues": "api.singular_values",
    "Solution": "api.least_squares",
    "attach_null_spaces": "api.attach",
    "lstsq": "api.least_squares",
    "matrix_rank": "api.rank",
    "null_space": "api.null_space",
    "pinv": "api.pseudoinverse",
    "plan": "api.plan",
    "projector": "api.pseudoinverse",
    "read_matrix": "api.reading",
    "smallest_singular": "api.smallest",
    "verify": "api.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distnull' has no attribute {name!r}")
    return getattr(import_module(f"distnull.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
