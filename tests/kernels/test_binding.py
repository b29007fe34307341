"""The declarations agree with the C sources, and a call that does not fit them is an exception."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import scipy.sparse as sp

from distnull.kernels import binding, elimination, graph, native, panels
from distnull.kernels.csr import Csr

COMPILER = shlex.split(os.environ.get("CC", "cc"))
KERNELS = {name: value for name, value in vars(native).items() if hasattr(value, "__wrapped__")}
C_NAMES = {np.int32: "int32_t", np.int64: "int64_t", np.float64: "double", np.longdouble: "long double"}
SCALARS = {"f32x16": "float", "f64x8": "double", "f64x1": "double", "real": "double"}
SCALARS["complex128"] = "double _Complex"
VARIANT = re.compile(rf"(\w+?)(?:_({'|'.join(SCALARS)}))?(?:_portable|_avx2|_avx512)?")


@pytest.fixture(scope="module")
def source():
    """All the C code with its macros expanded, and without the system's headers."""
    if not shutil.which(COMPILER[0]):
        pytest.skip("needs a C compiler")
    folder = Path(native.__file__).parent
    text = subprocess.check_output([*COMPILER, "-E", *sorted(folder.glob("*.c"))], text=True)
    parts = re.split(r'^# \d+ "(.*)".*$', text, flags=re.M)
    own = "".join(code for file, code in zip(parts[1::2], parts[2::2], strict=True) if str(folder) in file)
    return " ".join(re.sub(r'__attribute__\(\(target\(".*?"\)\)\)|#pragma.*', "", own).split())


def c_parameter(text):
    """The name, and the type of the parameter with each pointer as one star. A Tile is four int64_t."""
    text = re.sub(r"\( ?\*(\w+)\)\[\w+\]", r"*\1", text.replace("restrict", ""))
    kind, star, name = re.fullmatch(r" ?(.*?) ?(\*?) ?(\w+) ?", text).groups()
    return name, re.sub(r"Row_\w+", "Row", kind).replace("Tile", "int64_t") + star


def declared(kind, scalar, row="Row"):
    """The C type that an annotation stands for."""
    if kind in (int, float, bytes, bytes | None):
        return {int: "int64_t", float: "double"}.get(kind, "const char*")
    if isinstance(kind, type):
        return f"const {kind.__name__}*"
    pointer = get_args(kind)[-1]
    element = row if pointer.panel else C_NAMES.get(pointer.dtype, scalar)
    return f"{'' if pointer.writes else 'const '}{element}*"


def test_every_exported_function_is_declared_as_it_is_defined(source):
    top_level = source
    while "{" in top_level:
        top_level = re.sub(r"\{[^{}]*\}", ";", top_level)
    functions = re.findall(r"(?<=;) ?([\w *]+?) (\w+) ?\(([^;]*)\) ?(?=;)", top_level)
    seen = set()
    for returns, symbol, parameters in functions:
        if {"static", "typedef"} & {*returns.split()}:
            continue
        name, variant = VARIANT.fullmatch(symbol).groups()
        seen.add(name)
        found = [c_parameter(text) for text in parameters.split(",") if text != "void"]
        if name == "instruction_level":  # ctypes' default signature
            assert (returns.strip(), found) == ("int", [])
            continue
        kinds, scalar = dict(KERNELS[name].__wrapped__.__annotations__), SCALARS.get(variant)
        assert returns.strip() == {None: "void", int: "int"}[kinds.pop("return")], symbol
        row = scalar if variant in ("real", "complex128") else "Row"
        assert found == [(key, declared(kind, scalar, row)) for key, kind in kinds.items()], symbol
    assert seen == {*KERNELS, "instruction_level"}


@pytest.mark.parametrize("struct", binding.Struct.__subclasses__())
def test_every_struct_is_declared_as_it_is_defined(source, struct):
    found = []
    for line in re.search(rf"typedef struct \{{([^{{}}]*); \}} {struct.__name__};", source)[1].split(";"):
        first, *others = line.split(",")
        name, kind = c_parameter(first)
        found += [(name, kind), *(c_parameter(kind.rstrip("*") + other) for other in others)]
    assert found == [(key, declared(kind, "void")) for key, kind in struct.__annotations__.items()]


def panel(rows=4, width=8, dtype=np.float64):
    return panels.zeros_like(panels.empty(rows, width, dtype))


def read_only(array):
    array.flags.writeable = False
    return array


def shifted(array, by):
    """A copy that starts ``by`` bytes into a cache line."""
    memory = panels.empty(array.nbytes + by, 1, np.uint8).ravel()[by:].view(array.dtype).reshape(array.shape)
    memory[...] = array
    return memory


WHERE = np.arange(4, dtype=np.int32)
IDENTITY = sp.csr_array(np.eye(4))
SINGLE = native.Csr(4, 4, np.arange(5), WHERE, np.ones(4, np.float32))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: native.add_rows(4, WHERE, panel()), "takes 4 arguments, not 3"),
        (lambda: native.add_rows(4, WHERE, panel(), panel(), 0), "takes 4 arguments, not 5"),
        (lambda: native.add_rows(4.0, WHERE, panel(), panel()), "integer"),
        (lambda: native.add_rows(4, np.arange(4), panel(), panel()), "where must be int32, not int64"),
        (lambda: native.add_rows(4, WHERE.view(">i4"), panel(), panel()), "where must be int32"),
        (lambda: native.add_rows(4, WHERE[::-1], panel(), panel()), "where must be contiguous"),
        (lambda: native.add_rows(4, shifted(WHERE, 1), panel(), panel()), "aligned to 4"),
        (lambda: native.add_rows(4, None, panel(), panel()), "where must be an array"),
        (lambda: native.add_rows(4, WHERE, panel(width=5), panel()), "is no panel"),
        (lambda: native.add_rows(4, WHERE, panel(), panel(width=1)), "y must be a panel of width 8"),
        (lambda: native.add_rows(4, WHERE, panel(), panel(4, 16, np.float32)), "y must be float64"),
        (lambda: native.add_rows(4, WHERE, panel(), shifted(panel(), 16)), "y must be aligned to 64"),
        (lambda: native.add_rows(4, WHERE, panel(), read_only(panel())), "y must be writeable"),
        (lambda: native.forward(SINGLE, panel(), panel()), "a must be a Csr of float64"),
        (lambda: native.forward(ctypes.c_void_p(), panel(), panel()), "a must be a Csr"),
        (lambda: native.Csr(4, 4, WHERE, WHERE, np.ones(4)), "starts must be int64"),
        (lambda: native.watchdog_line("text", 0), "line must be bytes"),
        (lambda: native.watchdog_remove_at_end(None), "pattern must be bytes"),
        (lambda: native.watchdog_limit(0, "1"), "real number"),
        (lambda: native.supernodes_lower(*[0] * 6, panel(4, 16, np.float32), 0), "there is no kernel"),
        (lambda: panels.unpack(panel(), np.zeros((4, 3))), "contiguous in Fortran order"),
        (lambda: Csr(IDENTITY).normal(*[panel(4, 16, np.float32)] * 2), "cannot multiply"),
        (lambda: graph.breadth_first_forest(IDENTITY.astype(int), 0, WHERE), "values must be float64"),
        (lambda: elimination.eliminate_rows(np.eye(2, dtype="f"), np.ones(2), 0, 0), "not float32"),
    ],
)
def test_a_wrong_argument_is_a_type_error(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Csr(IDENTITY).forward(panel(3), panel()),
        lambda: Csr(IDENTITY).forward(panel(), panel(3)),
        lambda: Csr(IDENTITY).backward(panel(), panel(3)),
        lambda: Csr(IDENTITY).sweep(np.ones(3), panel(), panel()),
        lambda: panels.dots(panel(), panel(3)),
        lambda: panels.pack(np.ones((4, 9))),
        lambda: panels.pack(np.ones((4, 2)), np.ones(3)),
        lambda: panels.subtract_from([panel(), panel()], panel()),
    ],
)
def test_a_wrong_size_is_a_value_error(call):
    with pytest.raises(ValueError, match="needs 4 rows|cannot hold"):
        call()


def test_a_users_arrays_may_be_strided_unaligned_or_read_only():
    dense = np.arange(1.0, 17).reshape(4, 4)
    for values in np.repeat(dense.ravel(), 2)[::2], shifted(dense.ravel(), 3), read_only(dense.ravel()):
        matrix, out = sp.csr_array(dense), panel()
        matrix.data, matrix.indices = values, shifted(matrix.indices, 1)
        Csr(matrix).forward(panels.pack(values.reshape(4, 4).T), out)
        assert np.array_equal(out[:, :4], dense @ dense.T)
        assert np.array_equal(graph.breadth_first_forest(matrix, 4.5, WHERE), [0, 1, 1, 1])
