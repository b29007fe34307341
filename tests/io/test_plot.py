"""What a plot shows."""

from xml.etree import ElementTree

import numpy as np
import pytest

from distnull.io import plot
from distnull.io.plot import write_plot, write_values_plot

matplotlib = pytest.importorskip("matplotlib")


def words_of(write, path, *arguments):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        write(path, "title", *arguments)
    return set(ElementTree.parse(path).getroot().itertext())


def test_the_next_value_of_a_rank_stands_behind_the_nullity(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(plot, "_save", lambda figure, path: figures.append(figure))
    write_plot(tmp_path / "plot.svg", "rank", [(30, 415)], np.zeros(0), 1.0, 1e-14)
    (line,) = (line for line in figures[0].axes[0].lines if line.get_label() == "next, estimated")
    assert list(line.get_xdata()) == [416]


@pytest.mark.parametrize(
    "history, shown", [([(0, 0), (12, 15), (12, 15)], False), ([(0, 0), (40, 8), (90, 15), (99, 15)], True)]
)
def test_progress_is_drawn_only_if_vectors_came_in_steps(tmp_path, history, shown):
    words = words_of(write_plot, tmp_path / "plot.svg", history, np.full(15, 1e-16), 1.0, 1e-14)
    assert ("vectors found" in words) == shown and "threshold" in words


@pytest.mark.parametrize("values, threshold", [([0, 1e-3], 1e-14), ([0, 0], 0.0)])
def test_exact_zeros_are_marked(tmp_path, values, threshold):
    arguments = np.array(values, float), threshold, float(threshold > 0)
    assert "lower, or zero" in words_of(write_values_plot, tmp_path / "plot.svg", *arguments)
