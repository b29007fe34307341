"""The options of a solve, checked once. Keywords mirror the command line's flags."""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from distnull.errors import InputError

METHODS = (
    "auto",
    "lanczos",
    "filter",
    "eliminate",
    "dense",
    "components",
    "markov",
    "krylov",
    "blocks",
    "qr",
)
PRECONDITIONERS = ("auto", "none", "ichol", "factor", "multigrid", "petsc")
BASES = ("orthonormal", "sparse", "integer", "none")
SMALLEST_METHODS = ("auto", "lanczos", "dense")
SMALLEST_PRECONDITIONERS = ("auto", "none", "factor")
REORTHOGONALIZATIONS = ("partial", "full")


@dataclass
class Options:
    rcond: float | None = None
    basis: str = "orthonormal"
    left: bool = False
    psd: bool = False
    laplacian: bool = False
    method: str = "auto"
    seed: int = 0
    scale: bool = True
    refine: bool = True
    preconditioner: Any = "auto"
    inner_preconditioner: Any = None
    block_size: int | None = None
    krylov_dim: int | None = None
    epsilon: float | None = None
    reorth: str = "partial"
    max_matvecs: int | None = None
    max_time: Any = None
    max_memory: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 600.0
    column_groups: int | str = "auto"
    threads: int | None = None
    callback: Callable[[Any], Any] | None = None
    normalize: bool = False

    @classmethod
    def from_keywords(cls, no_scale: bool = False, no_refine: bool = False, **keywords: Any) -> Options:
        unknown = keywords.keys() - {field.name for field in fields(cls)}
        if unknown:
            raise TypeError(f"unknown option {min(unknown)!r}")
        keywords.update({name: False for name, off in (("scale", no_scale), ("refine", no_refine)) if off})
        return cls(**keywords)

    def __post_init__(self) -> None:
        # Scaling its columns leaves a symmetric matrix unsymmetric.
        self.psd = (self.psd or self.laplacian) and not self.normalize
        self.max_time, self.max_memory = _seconds(self.max_time), _bytes(self.max_memory)
        _choice("basis", self.basis, BASES)
        _choice("method", self.method, METHODS)
        _choice("reorth", self.reorth, REORTHOGONALIZATIONS)
        self._check_numbers()
        self._check_preconditioners()
        if self.krylov_dim and self.krylov_dim < 4 * (self.block_size or 1):
            raise InputError("--krylov-dim must be at least 4 times --block-size")

    def _check_numbers(self) -> None:
        if self.rcond is not None and not (_is_real(self.rcond) and 0 <= self.rcond < 1):
            raise InputError(f"--rcond must be at least 0 and below 1, not {self.rcond!r}")
        if self.epsilon is not None and not (_is_real(self.epsilon) and self.epsilon > 0):
            raise InputError(f"--epsilon must be a positive number, not {self.epsilon!r}")
        if not (_is_real(self.checkpoint_every) and self.checkpoint_every >= 0):
            raise InputError(f"--checkpoint-every must be a number of seconds, not {self.checkpoint_every!r}")
        self.seed = _whole("seed", self.seed, 0)
        for name in ("block_size", "krylov_dim", "max_matvecs", "threads"):
            if getattr(self, name) is not None:
                setattr(self, name, _whole(name, getattr(self, name), 1))
        if self.column_groups != "auto":
            self.column_groups = _whole("column_groups", self.column_groups, 1)

    def _check_preconditioners(self) -> None:
        given = self.preconditioner
        if self.normalize and self.has_custom_preconditioner:
            raise InputError("normalize=True changes the matrix, so it cannot take your own preconditioner")
        if isinstance(given, str):
            _choice("preconditioner", given, PRECONDITIONERS)
            if given == "multigrid" and self.asks_for_lanczos:
                raise InputError("--preconditioner multigrid works with the filter, and not with Lanczos")
            if self.inner_preconditioner is not None and given not in ("auto", "none"):
                raise InputError(f"inner_preconditioner cannot be combined with preconditioner={given!r}")
        own = (
            []
            if isinstance(given, str)
            else list(given)
            if isinstance(given, tuple) and len(given) == 2
            else [given]
        )
        for item in own + [self.inner_preconditioner] * (self.inner_preconditioner is not None):
            if not (callable(item) or hasattr(item, "shape") or hasattr(item, "apply")):
                raise InputError(
                    f"a preconditioner must be a LinearOperator, a callable or a PETSc.PC, not {item!r}"
                )

    @property
    def preconditioner_name(self) -> str:
        return self.preconditioner if isinstance(self.preconditioner, str) else "custom"

    @property
    def has_custom_preconditioner(self) -> bool:
        return not isinstance(self.preconditioner, str) or self.inner_preconditioner is not None

    @property
    def group_count(self) -> int | None:
        return self.column_groups if isinstance(self.column_groups, int) else None

    @property
    def asks_for_lanczos(self) -> bool:
        tuned = self.block_size or self.krylov_dim or self.epsilon or not self.refine
        return self.method == "lanczos" or (self.method == "auto" and bool(tuned))

    @property
    def asks_for_iteration(self) -> bool:
        return (
            self.asks_for_lanczos
            or self.has_custom_preconditioner
            or self.preconditioner_name not in ("auto", "none")
        )

    @property
    def is_paper_run(self) -> bool:
        """Nothing is left that would need a survey of the spectrum."""
        fixed = self.preconditioner_name != "factor"
        return self.asks_for_lanczos and self.epsilon is not None and not self.refine and fixed

    def comparable(self) -> dict[str, Any]:
        """The options that must be the same on every rank."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["callback"], values["max_time"]
        plain = (str, numbers.Number, os.PathLike, type(None))
        return {name: value if isinstance(value, plain) else "given" for name, value in values.items()}


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"--{name} must be one of {', '.join(choices)}, not {value!r}")


def _whole(name: str, value: Any, least: int) -> int:
    if not (_is_real(value) and value == int(value) and value >= least):
        raise InputError(f"--{name.replace('_', '-')} must be a whole number from {least}, not {value!r}")
    return int(value)


def _seconds(value: Any) -> float | None:
    """A number, or Slurm's MM:SS, HH:MM:SS or D-HH:MM:SS."""
    if value is None:
        return None
    clock = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", str(value))
    try:
        parts = [float(part or 0) for part in clock.groups()] if clock else [0, 0, 0, float(value)]
    except (TypeError, ValueError):
        parts = [0] * 4
    seconds = sum(part * size for part, size in zip(parts, (86400, 3600, 60, 1), strict=True))
    if not seconds > 0:
        raise InputError(f"--max-time must be a positive number of seconds or HH:MM:SS, not {value!r}")
    return seconds


def _bytes(value: Any) -> int | None:
    """A number of bytes, or one with K, M, G or T, in powers of 1024."""
    if value is None:
        return None
    match = re.fullmatch(r"(\d+\.?\d*(?:E\+?\d+)?) ?([KMGT]?)(?:I?B)?", str(value).strip().upper())
    if not match or not 0 < float(match[1]) < math.inf:
        raise InputError(f"--max-memory must be a size such as 500M or 8G, not {value!r}")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
