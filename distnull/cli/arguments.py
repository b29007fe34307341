"""The command line's grammar. It imports nothing heavy, so that ``--help`` is quick and starts no MPI."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from distnull.cli.parsing import Parser
from distnull.errors import InputError
from distnull.io.formats.names import BASIS_WRITERS, FORMATS, MATRIX_WRITERS
from distnull.options import (
    BASES,
    METHODS,
    PRECONDITIONERS,
    REORTHOGONALIZATIONS,
    SMALLEST_METHODS,
    SMALLEST_PRECONDITIONERS,
)
from distnull.version import __version__

_EXAMPLES = {
    "solve": (
        ("A.mtx -o basis.npy", "an orthonormal basis"),
        ("A.mtx --basis sparse -o basis.npz", "a sparse one"),
        ("design.csv --dependencies collinear.csv", "which columns depend on which"),
        ("graph.txt --laplacian --components parts.tsv", "the components of a graph"),
        ("A.mtx --method lanczos --checkpoint saved", "a run that can be continued"),
    ),
    "rank": (("A.mtx", "prints one number"), ("A.mtx --rcond 1e-6 --json", "for rounded entries")),
    "plan": (("A.mtx --ranks 64", "what would a job on 64 processes need?"),),
    "verify": (("A.mtx basis.npy", "is this the whole null space?"),),
    "smallest": (("A.mtx -k 20 --plot values.png", "where does the gap lie?"),),
    "lstsq": (("A.mtx b.txt -o x.csv", "the shortest x that minimizes |b - Ax|"),),
    "project": (("A.mtx v.npy -o z.npy", "the part of each vector in the null space"),),
    "generate": (("chessboard-6-6-3 -o A.mtx", "5400 x 2400, with nullity 415"),),
    "info": (("--json", "for a bug report"),),
}
_EXIT_CODES = """exit codes:
  0   certified, or unverified with --no-refine
  2   bad input or options
  3   ambiguous or unconverged; the message says what to try
  75  stopped; the same command continues from the checkpoint"""


def parse(argv: Sequence[str] | None) -> Namespace:
    arguments = parser().parse_args(argv)
    if arguments.command in ("rank", "lstsq", "project"):
        arguments.basis = "none"
    elif arguments.command == "solve":
        _settle_basis(arguments)
    return arguments


def parser() -> Parser:
    top = Parser(
        prog="distnull",
        description="Certified null spaces and ranks of large sparse matrices.",
        epilog=_examples({name: _EXAMPLES[name][:1] for name in ("solve", "rank")})
        + f"\n\n`distnull COMMAND --help` describes a command.\n\n{_EXIT_CODES}",
    )
    top.add_argument("--version", action="version", version=f"distnull {__version__}")

    def command(name: str, text: str) -> ArgumentParser:
        return top.add_command(name, text, epilog=_examples({name: _EXAMPLES[name]}))

    solve = command("solve", "compute a basis of the null space, and certify it")
    rank = command("rank", "print the certified rank")
    plan = command("plan", "estimate nullity, gap, method, memory and time; solve nothing")
    verify = command("verify", "certify a basis from any source")
    for each in (solve, rank, plan, verify):
        each.add_argument(
            "matrix", metavar="MATRIX", help="a file, or a spec such as gallery:chessboard-7-8-4"
        )
        _add_output(each, answer=each is solve, plot=each in (solve, rank), forecast=each is plan)
        _add_problem(each)
        _add_reading(each)
        _add_method(each)
        if each is not verify:
            _add_lanczos(each)
        _add_limits(each, checkpoints=each in (solve, rank))
    verify.add_argument("basis_file", metavar="BASIS", help="a file of n x nullity, dense or sparse")
    _add_smallest(command("smallest", "compute the smallest singular values, and prove that none is missing"))
    _add_vectors(command("lstsq", "find the least-squares solution of least norm"), "RHS", "X")
    _add_vectors(command("project", "project vectors orthogonally on the null space"), "VECTORS", "OUT")

    generate = command("generate", "write a gallery matrix")
    generate.add_argument("spec", metavar="SPEC", help="a name and its sizes, such as chessboard-7-8-4")
    generate.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help=f"the file to write: {', '.join(MATRIX_WRITERS)}",
    )

    info = command("info", "show versions, libraries, processes and threads")
    info.add_argument("--json", action="store_true", help="print one JSON object")
    return top


def _examples(examples: dict[str, Sequence[tuple[str, str]]]) -> str:
    lines = [(f"distnull {name} {words}", why) for name, pairs in examples.items() for words, why in pairs]
    width = max(len(command) for command, _ in lines)
    return "examples:\n" + "\n".join(f"  {command:{width}}  # {why}" for command, why in lines)


def _settle_basis(arguments: Namespace) -> None:
    if arguments.dependencies is not None:
        if arguments.basis == "none":
            raise InputError("--dependencies needs a basis, so it cannot be combined with --basis none")
        arguments.basis = arguments.basis or "sparse"
    if arguments.basis == "none" and arguments.output is not None:
        raise InputError("--basis none leaves nothing for -o to write; --report FILE saves the report")
    if arguments.basis == "none" and arguments.components is not None:
        raise InputError("--components needs a basis, so it cannot be combined with --basis none")


def _add_smallest(command: ArgumentParser) -> None:
    add = command.add_argument
    add("matrix", metavar="MATRIX", help="a file, or a spec such as gallery:torus-30-30")
    add("-k", type=int, required=True, metavar="K", help="how many values, counting zeros and copies")
    add(
        "-o",
        "--output",
        metavar="VECTORS",
        help=f"write the right singular vectors (left ones, with --left): {', '.join(BASIS_WRITERS)}",
    )
    _add_output(command, answer=False, plot=True, forecast=False)
    _add_problem(command)
    _add_reading(command)
    add = command.add_argument_group("method").add_argument
    add(
        "--method", choices=SMALLEST_METHODS, help="Lanczos or the SVD; auto, the default, takes the cheapest"
    )
    add(
        "--preconditioner",
        choices=SMALLEST_PRECONDITIONERS,
        help="for Lanczos: products alone, or a sparse factorization (default: auto)",
    )
    add("--seed", type=int, metavar="S", help="seed of the random numbers (default: 0)")
    add("--threads", type=int, metavar="T", help="threads for each process (default: its share of the cores)")
    _add_limits(command, checkpoints=False)


def _add_vectors(command: ArgumentParser, given: str, answer: str) -> None:
    """All the arguments of a command that maps vectors to vectors."""
    command.add_argument("matrix", metavar="MATRIX", help="a file, or a spec such as gallery:stokes-40")
    command.add_argument("vectors_file", metavar=given, help="a file of one vector, or of one in each column")
    command.add_argument(
        "-o", "--output", metavar=answer, help=f"write the answer: {', '.join(BASIS_WRITERS)}"
    )
    _add_output(command, answer=False, plot=False, forecast=False)
    _add_problem(command, normalizes=False)
    _add_reading(command)
    _add_method(command)
    _add_limits(command, checkpoints=False)


def _add_output(command: ArgumentParser, answer: bool, plot: bool, forecast: bool) -> None:
    add = command.add_argument_group("output").add_argument
    if answer or forecast:
        add(
            "--basis",
            choices=BASES,
            help="dense with orthonormal columns (the default), sparse, exact integers, or only the rank",
        )
    if forecast:
        add("--ranks", type=int, metavar="P", help="predict for this many MPI processes of one core each")
    if answer:
        add(
            "-o",
            "--output",
            metavar="BASIS",
            help=f"write the basis, n x nullity: {', '.join(BASIS_WRITERS)}",
        )
        add(
            "--dependencies",
            metavar="FILE",
            help="write, as CSV, each dependent column (row, with --left) as a combination of independent "
            "ones; makes the basis sparse by default",
        )
        add("--components", metavar="FILE", help="with --laplacian: write each vertex's component")
    if plot:
        add(
            "--plot",
            metavar="FILE",
            help="draw the small singular values and any progress: .png, .pdf or .svg",
        )
    add("--json", action="store_true", help="print the report as one JSON object")
    add("--report", metavar="FILE", help="write that JSON object to a file, whatever else reaches stdout")
    add(
        "--explain", action="store_true", help="show on stderr each step that the planner took or passed over"
    )
    add("--quiet", action="store_true", help="show no progress on stderr, only warnings")


def _add_problem(command: ArgumentParser, normalizes: bool = True) -> None:
    add = command.add_argument_group("problem").add_argument
    add(
        "--rcond",
        type=float,
        metavar="R",
        help="x is null if |Ax| <= R |A| |x|; raise it for rounded entries (default: eps max(m, n))",
    )
    add("--left", action="store_true", help="the left null space: the dependencies among the rows")
    add("--psd", action="store_true", help="the matrix is symmetric positive semi-definite, which is faster")
    add("--laplacian", action="store_true", help="the input is a graph; solve its Laplacian")
    if normalizes:
        add(
            "--normalize",
            action="store_true",
            help="for columns in different units: judge the matrix with each column (row, with --left) "
            "scaled to length 1",
        )
    add("--variable", metavar="NAME", help="which matrix to take from a file that holds several")
    add(
        "--format",
        choices=FORMATS,
        metavar="NAME",
        help=f"how to read the file, if its contents do not tell: {', '.join(FORMATS)}",
    )


def _add_reading(command: ArgumentParser) -> None:
    add = command.add_argument_group("tables and edge lists").add_argument
    add("--header", choices=("auto", "yes", "no"), default="auto", help="whether the first line holds names")
    add("--row-names", metavar="COLUMN", help="the column that names the rows, by heading or number, or none")
    add(
        "--columns", metavar="A,B,C", help="the columns to read; in an edge list, the two ends and the weight"
    )
    add("--thousands", metavar="CHAR", help="the mark that groups digits")
    add("--decimal", metavar="CHAR", help="the decimal mark")


def _add_method(command: ArgumentParser) -> None:
    add = command.add_argument_group("method").add_argument
    add("--method", choices=METHODS, help="how to find the vectors; auto, the default, takes the cheapest")
    add(
        "--preconditioner",
        choices=PRECONDITIONERS,
        help="for the iterative methods: scaling alone, incomplete Cholesky, a sparse factorization, or "
        "the one in PETSC_OPTIONS (default: auto)",
    )
    add("--seed", type=int, metavar="S", help="seed of the random numbers (default: 0)")
    add("--no-scale", dest="scale", action="store_false", help="do not equilibrate rows and columns")
    add(
        "--column-groups",
        type=_groups,
        metavar="auto|G",
        help="split the processes into G groups that each hold the matrix (default: auto)",
    )
    add("--threads", type=int, metavar="T", help="threads for each process (default: its share of the cores)")


def _add_lanczos(command: ArgumentParser) -> None:
    group = command.add_argument_group("Lanczos", "Each of the first four makes Lanczos the default method.")
    add = group.add_argument
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        help="return the raw result, accurate to about epsilon, with no certificate",
    )
    add(
        "--block-size", type=int, metavar="D", help="vectors in a block (default: from the estimated nullity)"
    )
    add("--krylov-dim", type=int, metavar="K", help="dimension at which to restart, at least 4 D")
    add("--epsilon", type=float, metavar="E", help="size of the perturbation (default: from the spectrum)")
    add("--reorth", choices=REORTHOGONALIZATIONS, help="how to reorthogonalize (default: partial)")


def _add_limits(command: ArgumentParser, checkpoints: bool) -> None:
    add = command.add_argument_group("limits").add_argument
    add("--max-memory", metavar="SIZE", help="memory for each process, such as 500M or 8G")
    add("--max-matvecs", type=int, metavar="N", help="end before making more products with the matrix")
    add("--max-time", metavar="TIME", help="end after this long: seconds, or HH:MM:SS")
    if checkpoints:
        add("--checkpoint", metavar="DIR", help="save the work in this folder, and continue from it")
        add("--checkpoint-every", type=float, metavar="SECONDS", help="time between saves (default: 600)")


def _groups(text: str) -> int | str:
    return int(text) if text.isdigit() else text
