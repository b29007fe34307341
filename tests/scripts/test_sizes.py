"""The model behind ``scaling.py project``, against the counts of real solves."""

import pytest
from scaling import sizes
from scaling.main import main
from truth import solve

from distnull import gallery
from distnull.methods.elimination.pivots import Pivots


@pytest.mark.collective
def test_the_model_predicts_the_counts_of_a_solve_with_a_core(world, monkeypatch):
    seen, finish = [], Pivots.finish
    monkeypatch.setattr(Pivots, "finish", lambda pivots: (seen.append(pivots.sizes), finish(pivots)))
    matrix = gallery.planted(10800, 3000, 700)
    result = solve(matrix, world, method="eliminate")
    core, ranks = seen[-1], result.ranks
    size = sizes.Size(*matrix.shape, matrix.nnz, 700, core.rank, core.active - core.rank)
    for name, predicted in sizes.elimination_counts(size, ranks)._asdict().items():
        if ranks > 1 or "flops" in name:
            counted = result.counts[name] / (1 if name == "core_flops" else ranks)
            assert counted == pytest.approx(predicted, rel=0.35), name


def test_a_projection_is_labelled_and_follows_the_network(capsys):
    def seconds(*options):
        assert main(["project", "--ranks", "256", *options]) == 0
        title, _, _, _, *rows = capsys.readouterr().out.splitlines()
        assert "not measured" in title and len(rows) == 6
        return [float(row.split("|")[4]) for row in rows]

    assert all(slow > usual for slow, usual in zip(seconds("--bandwidth", "0.1"), seconds(), strict=True))
