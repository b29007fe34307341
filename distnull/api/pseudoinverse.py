"""pinv() and projector(): operators that are set up once, and check every vector that they return."""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from distnull.api import vectors
from distnull.api.arguments import checked_options, warn_of_scaling
from distnull.api.inversion import Answer, Inversion, Task
from distnull.api.keywords import errors_in_keywords, in_keywords
from distnull.api.least_squares import sides, warn_unless_certified, without_basis
from distnull.errors import DistnullError
from distnull.parallel import launch
from distnull.problem.source import communicator_for, from_object
from distnull.problem.spaces import Columns

_ADJOINT = {Task.SOLVE: Task.SOLVE_ADJOINT, Task.SOLVE_ADJOINT: Task.SOLVE, Task.PROJECT: Task.PROJECT}


def pinv(A: Any, rcond: float | None = None, **options: Any) -> Any:
    """Set up the pseudo-inverse A⁺ for many right-hand sides. ``pinv(A) @ b`` is ``lstsq(A, b).x``.

    Each product is checked against A, and one that fails emits an ``UncertifiedWarning``. The call and the
    products are collective.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    rcond : float, optional
        Singular values up to rcond ‖A‖₂ count as zero. The default is eps times max(m, n).
    **options
        The keywords of ``lstsq``. The limits hold for the set-up, and again for each product.

    Returns
    -------
    LinearOperator or PETSc.Mat
        A shell matrix if A is a ``PETSc.Mat``. Either has the attributes ``status``, ``message`` and
        ``labels``. A ``LinearOperator`` on several ranks is released by ``close()``.

    Examples
    --------
    >>> import numpy as np
    >>> import distnull
    >>> inverse = distnull.pinv(np.diag([2.0, 0.0]))
    >>> inverse.status, (inverse @ [1, 1]).round(12).tolist()
    ('certified', [0.5, 0.0])
    """
    return _operator(A, Task.SOLVE, rcond=rcond, **options)


def projector(A: Any, rcond: float | None = None, left: bool = False, **options: Any) -> Any:
    """Set up the orthogonal projector on the null space. It forms no basis unless that is cheaper.

    Parameters
    ----------
    A : sparse or dense array, pandas frame, LinearOperator or PETSc.Mat
        The matrix, as for ``null_space``.
    rcond : float, optional
        The relative threshold. The default is eps times max(m, n).
    left : bool
        Project on the left null space, which is that of the conjugate transpose.
    **options
        The keywords of ``pinv``.

    Returns
    -------
    LinearOperator or PETSc.Mat
        As from ``pinv``.

    Examples
    --------
    >>> import distnull
    >>> (distnull.projector([[1, -1]]) @ [1, 3]).round(12).tolist()
    [2.0, 2.0]
    """
    return _operator(A, Task.PROJECT, rcond=rcond, left=left, **options)


def _operator(A: Any, task: Task, comm: Any = None, progress: bool = False, **keywords: Any) -> Any:
    started = time.perf_counter()
    with ExitStack() as on_failure:
        communicator = communicator_for(A, comm)
        on_failure.callback(communicator.close)
        with checked_options(communicator, progress, **without_basis(keywords)) as options:
            source = from_object(A, communicator)
            if launch.is_petsc(A, "Mat") and source.rows is not None:
                # The operator must not depend on arrays that the user may change or free.
                source = replace(source, rows=source.rows.with_local(source.rows.local))
            inversion = Inversion(source, options, started)
            answer = inversion.set_up(task)
        notes, options.callback = inversion.report(answer)["notes"], None
        on_failure.pop_all()
    taken = sides(source, options)
    offsets, products = (
        (taken[_ADJOINT[task]].offsets, taken[task].offsets),
        _Products(inversion, answer, taken),
    )
    if launch.is_petsc(A, "Mat"):
        from distnull.linalg.shell import shell

        forward = partial(products.of_local_rows, task, *offsets)
        adjoint = partial(products.of_local_rows, _ADJOINT[task], *offsets[::-1])
        operator: Any = shell(source.comm, offsets, forward, adjoint, products.close)
        operator.status, operator.message = answer.status, in_keywords(answer.message)
        operator.labels = products.labels(task)
    else:
        dtype = complex if inversion.posed.is_complex else float
        operator = _Operator(products, task, (int(offsets[0][-1]), int(offsets[1][-1])), dtype)
    warn_of_scaling(notes, stacklevel=4)
    warn_unless_certified(answer, stacklevel=4)
    return operator


class _Products:
    """Every method is collective."""

    def __init__(self, inversion: Inversion, set_up: Answer, taken: dict[Task, vectors.Side]) -> None:
        self._inversion: Inversion | None = inversion
        self._comm, self.set_up, self._taken = inversion.comm, set_up, taken

    def labels(self, task: Task) -> list[Any] | None:
        """Of the entries of an answer. Not collective."""
        names = self._taken[_ADJOINT[task]].names
        return None if names is None else list(names)

    def of_whole(self, task: Task, block: Any, is_conjugate: bool) -> np.ndarray:
        self._require_open()
        given = vectors.given(block, self._comm, self._taken[_ADJOINT[task]].offsets, "the vector")
        vectors.require_fit(given.columns, given.names, self._taken[task], "the vector")
        if is_conjugate:
            return given.in_same_form(self._apply(task, given.columns.conjugated()).conjugated())
        return given.in_same_form(self._apply(task, given.columns))

    def of_local_rows(
        self, task: Task, wanted: np.ndarray, offsets: np.ndarray, local: np.ndarray
    ) -> np.ndarray:
        vectors.require_finite(self._comm, Columns(local, offsets), "the vector")
        return self._apply(task, Columns(local, offsets)).moved(self._comm, wanted).local

    def close(self) -> None:
        """The garbage collector would not do this collectively."""
        self._inversion = None
        self._comm.close()

    def _require_open(self) -> Inversion:
        if self._inversion is None:
            raise DistnullError("the operator has been closed")
        return self._inversion

    def _apply(self, task: Task, columns: Columns) -> Columns:
        with errors_in_keywords():
            answer = self._require_open().answer(task, columns, is_set_up=True)
        if answer.vectors is None:
            raise DistnullError(f"the operator has no answer: {in_keywords(answer.message)}")
        # The set-up has warned of its own status.
        if self.set_up.status == "certified":
            warn_unless_certified(answer, stacklevel=2)
        return answer.vectors


class _Operator(LinearOperator):
    """SciPy's own products would drop names and masks before they could be checked, so none is left to it."""

    def __init__(
        self, products: _Products, task: Task, shape: tuple[int, int], dtype: Any, is_conjugate: bool = False
    ) -> None:
        super().__init__(np.dtype(dtype), shape)
        self._products, self._task, self._is_conjugate = products, task, is_conjugate
        self.status, self.message = products.set_up.status, in_keywords(products.set_up.message)
        self.labels, self.close = products.labels(task), products.close

    def dot(self, x: Any) -> Any:
        return super().dot(x) if isinstance(x, LinearOperator) or np.isscalar(x) else self._matmat(x)

    def _matmat(self, X: Any) -> np.ndarray:
        return self._products.of_whole(self._task, X, self._is_conjugate)

    def _rmatmat(self, X: Any) -> np.ndarray:
        return self._products.of_whole(_ADJOINT[self._task], X, self._is_conjugate)

    def _adjoint(self) -> _Operator:
        return self._flipped(self._is_conjugate)

    def _transpose(self) -> _Operator:
        return self._flipped(not self._is_conjugate)

    def _flipped(self, is_conjugate: bool) -> _Operator:
        return _Operator(self._products, _ADJOINT[self._task], self.shape[::-1], self.dtype, is_conjugate)

    matvec = matmat = _matvec = _matmat
    rmatvec = rmatmat = _rmatvec = _rmatmat
