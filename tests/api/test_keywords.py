"""What a Python caller reads names keywords, and what the command line prints names flags."""

import ast
import inspect
import re
import warnings

import numpy as np
import pytest
from support import ROOT, run_cli
from truth import with_singular_values

import distnull
from distnull import gallery
from distnull.api.keywords import in_keywords

MATRIX = gallery.planted(900, 400, 6)
# Whatever else a function cannot do without, by the parameter's name.
OTHER_ARGUMENTS = {"basis": np.eye(400, 1), "b": np.ones(900), "k": 2}
SOLVERS = [
    function
    for function in (getattr(distnull, name) for name in distnull.__all__)
    if inspect.isfunction(function) and "A" in inspect.signature(function).parameters
]
FLAG = re.compile(r"--[a-z][a-z-]*")


def call(function, **keywords):
    parameters = [*inspect.signature(function).parameters.values()][1:]
    needed = (one for one in parameters if one.default is one.empty and one.kind is one.POSITIONAL_OR_KEYWORD)
    return function(MATRIX, *(OTHER_ARGUMENTS[one.name] for one in needed), **keywords)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--krylov-dim must be 4 times --block-size", "krylov_dim must be 4 times block_size"),
        ("try --preconditioner factor, or --psd if", 'try preconditioner="factor", or psd=True if'),
        (
            "drop --no-scale; --rcond 3.2e-07 falls in a gap.",
            "drop scale=False; rcond=3.2e-07 falls in a gap.",
        ),
        ("pass --thousands ' ' or --decimal '.'", "pass thousands=' ' or decimal='.'"),
        ("--row-names gene or --row-names 0", 'row_names="gene" or row_names=0'),
        ("--row-names and --columns name one column", "row_names and columns= name one column"),
        ("a.npy: --row-names applies to tables", "a.npy: row_names applies to tables"),
        ("is this --format triplets-symmetric?", 'is this format="triplets-symmetric"?'),
        ("`--basis sparse` and `distnull rank`", '`basis="sparse"` and `matrix_rank()`'),
        ("a --left.mtx: '--left' is no number; Slurm's --mem, srun's --mpi=", None),
    ],
)
def test_a_flag_becomes_what_the_caller_would_type(flags, keywords):
    assert in_keywords(flags) == (keywords or flags)


def test_every_flag_in_a_message_has_a_keyword():
    paths = [path for path in (ROOT / "distnull").rglob("*.py") if path.parent.name != "cli"]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    left = {flag for text in texts if isinstance(text, str) for flag in FLAG.findall(in_keywords(text))}
    # Slurm's flags, and one that only the command line has.
    assert left <= {"--mem", "--mem-per-cpu", "--mpi", "--plot"}


@pytest.mark.parametrize("function", SOLVERS, ids=lambda function: function.__name__)
def test_errors_name_keywords(function):
    with pytest.raises(distnull.InputError, match="^max_time must be"):
        call(function, max_time=-1)
    for name in ("tol", "rtol"):
        with pytest.raises(TypeError, match=f"'{name}'; use rcond, which is relative"):
            call(function, **{name: 1e-8})
    with pytest.raises(TypeError, match="'colour'"):
        call(function, colour="red")


@pytest.mark.parametrize("function", SOLVERS, ids=lambda function: function.__name__)
def test_the_advice_at_a_limit_names_keywords(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = call(function, max_matvecs=1)
        except distnull.DistnullError as error:
            answer = error
    texts = [str(answer), getattr(answer, "message", ""), *(str(one.message) for one in caught)]
    assert "limit of 1 products" in str(texts) and not FLAG.search(str(texts))


@pytest.mark.collective
def test_results_and_warnings_name_keywords(world):
    crowded = with_singular_values([1, 1, 3e-8, 0])
    with pytest.warns(distnull.UncertifiedWarning, match=r"rcond=\S+ falls in a gap") as caught:
        result = distnull.null_space(crowded, 1e-8, comm=world)
    assert str(caught[0].message) == f"ambiguous: {result.message}" and caught[0].filename == __file__
    with pytest.warns(distnull.ScalingWarning, match="use normalize=True$"):
        assert distnull.null_space(np.diag([1, 1e-20]), comm=world).notes[-1].endswith("normalize=True")
    for function in (distnull.null_space, distnull.plan):
        steps = str(function(MATRIX, preconditioner="factor", comm=world).steps)
        assert 'preconditioner="factor" was given' in steps


def test_reading_names_keywords_and_the_command_line_flags(tmp_path):
    path = tmp_path / "table.csv"
    with pytest.raises(distnull.InputError, match="^header must be one of"):
        distnull.read_matrix(path, header="maybe")
    path.write_text("id,a,b\n1,5,7\n2,3,1\n3,4,4\n4,1,9\n")
    with pytest.warns(distnull.ReadingWarning, match='pass format="triplets"') as caught:
        matrix = distnull.read_matrix(path)
    seen = []
    result = distnull.null_space(matrix, callback=lambda progress: seen.extend(progress.notes))
    assert str(caught[0].message) in result.notes and caught[0].filename == __file__
    assert not FLAG.search(str(seen))
    assert "pass --format triplets" in run_cli("rank", path).stderr


@pytest.mark.parametrize("flag", ["--tol", "--rtol"])
def test_a_tolerance_on_the_command_line_points_to_rcond(flag):
    done = run_cli("solve", "A.mtx", flag, "1e-8")
    assert done.returncode == 2 and "use --rcond, which is relative" in done.stderr
