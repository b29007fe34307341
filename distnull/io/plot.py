"""Draws the small singular values against the threshold, and a solve's vectors against its products."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from distnull.errors import InputError, importing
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
    figure = _titled(title)
    # A direct method finds all its vectors at once, which leaves no progress to show.
    if len({after[0] for before, after in pairwise(history) if after[1] > before[1]}) > 1:
        progress, spectrum = figure.subplots(1, 2)
        progress.step(*zip(*history, strict=True), where="post")
        progress.set(xlabel="products", ylabel="vectors found", xlim=(0, None), ylim=(0, None))
    else:
        spectrum = figure.subplots()
    _draw_values(spectrum, values, threshold, "computed, from above")
    if gap is not None and gap > values.max(initial=0):
        spectrum.semilogy([max(len(values), history[-1][1]) + 1], [gap], "o", label="next, estimated")
    spectrum.legend()
    _save(figure, path)


def write_values_plot(path: StrPath, title: str, values: np.ndarray, threshold: float, norm: float) -> None:
    """Ascending singular values. A second axis has them over the norm, which is how an rcond counts."""
    figure = _titled(title)
    spectrum = figure.subplots()
    _draw_values(spectrum, values, threshold, "singular values")
    if norm:
        relative = spectrum.secondary_yaxis("right", functions=(lambda y: y / norm, lambda y: y * norm))
        relative.set_ylabel("over the norm, like rcond")
    spectrum.legend()
    _save(figure, path)


def _draw_values(axes: Any, values: np.ndarray, threshold: float, label: str) -> None:
    # Exact zeros have no place on a logarithmic axis.
    floor = 1e-6 * threshold or 1e-3 * values[values > 0].min(initial=1)
    indices, is_off = np.arange(1, len(values) + 1), values < floor
    axes.semilogy(indices[~is_off], values[~is_off], ".", color="C0", label=label)
    if is_off.any():
        axes.semilogy(indices[is_off], np.full(is_off.sum(), floor), "v", color="C0", label="lower, or zero")
    if threshold:
        axes.axhline(threshold, color="black", linewidth=1, label="threshold")
        axes.axhspan(threshold, 10 * threshold, color="0.88", label="must be empty")
    axes.set(xlabel="index", ylabel="singular value")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _titled(title: str) -> Any:
    figure = _figure()
    # The title holds a file's name, which is no formula, and may have characters that no font or SVG takes.
    printable = "".join(character if character.isprintable() else "?" for character in title)
    figure.suptitle(printable, parse_math=False, usetex=False)
    return figure


def _save(figure: Any, path: StrPath) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)


def _figure() -> Any:
    with importing("matplotlib", "--plot", "install the [plot] extra"):
        from matplotlib.figure import Figure
    return Figure(figsize=(10, 4), layout="constrained")
