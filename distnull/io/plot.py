"""Draws a solve: the vectors found against products, and the small singular values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distnull.errors import InputError
from distnull.io.atomic import check_writable, replacing
from distnull.io.messages import StrPath

_EXTENSIONS = (".png", ".pdf", ".svg")


def check_plot(path: StrPath, inputs: Iterable[StrPath]) -> None:
    if Path(path).suffix.lower() not in _EXTENSIONS:
        raise InputError(f"{path}: the extension of a plot must be one of {', '.join(_EXTENSIONS)}")
    check_writable(path, inputs)
    _figure()


def write_plot(
    path: StrPath,
    title: str,
    history: Sequence[tuple[int, int]],
    values: np.ndarray,
    gap: float | None,
    threshold: float,
) -> None:
    figure = _figure()
    # The title holds a file's name, which is no formula, and may have characters that no font or SVG takes.
    printable = "".join(character if character.isprintable() else "?" for character in title)
    figure.suptitle(printable, parse_math=False, usetex=False)
    progress, spectrum = figure.subplots(1, 2)
    progress.step(*zip(*history, strict=True), where="post")
    progress.set(xlabel="products", ylabel="vectors found", xlim=(0, None), ylim=(0, None))
    # Exact zeros have no place on a logarithmic axis.
    floor = 1e-6 * threshold or 1e-300
    spectrum.semilogy(
        np.arange(1, len(values) + 1), np.maximum(values, floor), ".", label="computed, from above"
    )
    if gap is not None and gap > values.max(initial=0):
        spectrum.semilogy([len(values) + 1], [gap], "o", label="next, estimated")
    if threshold:
        spectrum.axhline(threshold, color="black", linewidth=1, label="threshold")
        spectrum.axhspan(threshold, 10 * threshold, color="0.88", label="must be empty")
    spectrum.set(xlabel="index", ylabel="singular value")
    spectrum.legend()
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)


def _figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("--plot needs matplotlib: install the [plot] extra") from None
    return Figure(figsize=(10, 4), layout="constrained")
