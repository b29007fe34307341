"""The signature of every C function, and the structs that they take. The C sources say what each does.

An ``int`` is an int64_t, and a ``float`` a double. A kernel writes only to arrays whose type ends in
``Out``. Arguments go by position. ``tests/kernels/test_binding.py`` compares all this with the sources.
"""

# No postponed annotations: binding.py reads them.
# mypy: disable-error-code="empty-body"

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from distnull.kernels.binding import (
    Pointer,
    Struct,
    for_panel,
    for_scalar,
    for_scalar_and_instructions,
    kernel,
)

Int32s = Annotated[np.ndarray, Pointer(np.int32)]
Int32sOut = Annotated[np.ndarray, Pointer(np.int32, writes=True)]
Int64s = Annotated[np.ndarray, Pointer(np.int64)]
Int64sOut = Annotated[np.ndarray, Pointer(np.int64, writes=True)]
Doubles = Annotated[np.ndarray, Pointer(np.float64)]
DoublesOut = Annotated[np.ndarray, Pointer(np.float64, writes=True)]
OptionalDoubles = Annotated[np.ndarray | None, Pointer(np.float64, optional=True)]
LongDoublesOut = Annotated[np.ndarray, Pointer(np.longdouble, writes=True)]
Block = Annotated[np.ndarray, Pointer(np.float64, fortran=True)]
BlockOut = Annotated[np.ndarray, Pointer(np.float64, fortran=True, writes=True)]
# These have the dtype of the variant that is called.
Scalars = Annotated[np.ndarray, Pointer()]
ScalarsOut = Annotated[np.ndarray, Pointer(writes=True)]
ScalarBlock = Annotated[np.ndarray, Pointer(fortran=True)]
ScalarBlockOut = Annotated[np.ndarray, Pointer(fortran=True, writes=True)]
Panel = Annotated[np.ndarray, Pointer(panel=True)]
PanelOut = Annotated[np.ndarray, Pointer(panel=True, writes=True)]
OptionalPanelOut = Annotated[np.ndarray | None, Pointer(panel=True, writes=True, optional=True)]


@dataclass(eq=False)
class Csr(Struct):
    rows: int
    columns: int
    starts: Int64s
    indices: Int32s
    values: Scalars


@dataclass(eq=False)
class Triangle(Struct):
    free: int
    rows: int
    starts: Int64s
    indices: Int32s
    values: Scalars
    diagonal: Scalars
    reciprocals: Scalars


# fmt: off

# panel_body.h

@kernel(for_panel, by="x")
def forward(a: Csr, x: Panel, y: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def image_squares(a: Csr, x: Panel, result: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def backward(a: Csr, x: Panel, y: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def normal(a: Csr, x: Panel, y: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def sweep(a: Csr, weights: Scalars, x: Panel, y: PanelOut, dual: OptionalPanelOut) -> None: ...

@kernel(for_panel, by="x")
def solve_upper(u: Csr, x: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def solve_lower(u: Csr, x: PanelOut) -> None: ...

@kernel(for_panel, by="current")
def chebyshev_step(
    rows: int, weight: float, step: float, current: Panel, target: Panel, image: Panel, previous: PanelOut,
) -> None: ...

@kernel(for_panel, by="x")
def combine(rows: int, factors: Panel, x: Panel, y: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def dots(rows: int, x: Panel, y: Panel, result: PanelOut) -> None: ...

@kernel(for_panel, by="x")
def add_rows(rows: int, where: Int32s, x: Panel, y: PanelOut) -> None: ...

@kernel(for_panel, by="panel")
def pack(rows: int, count: int, block: Block, scale: OptionalDoubles, panel: ScalarsOut) -> None: ...

@kernel(for_panel, by="panel")
def unpack(rows: int, count: int, panel: Scalars, scale: OptionalDoubles, block: BlockOut) -> None: ...

@kernel(for_panel, by="panel")
def set_half(rows: int, count: int, first: int, half: Doubles, panel: ScalarsOut) -> None: ...

@kernel(for_panel, by="panel")
def subtract_half(rows: int, count: int, first: int, panel: Scalars, half: DoublesOut) -> None: ...

# supernodes_body.h

@kernel(for_panel, by="x")
def supernodes_lower(
    supernodes: int, columns: Int64s, row_starts: Int64s, value_starts: Int64s, all_rows: Int64s,
    values: Doubles, x: PanelOut, front: PanelOut,
) -> None: ...

@kernel(for_panel, by="x")
def supernodes_upper(
    supernodes: int, columns: Int64s, row_starts: Int64s, value_starts: Int64s, all_rows: Int64s,
    values: Doubles, x: PanelOut, front: PanelOut,
) -> None: ...

# cholesky.c

@kernel()
def incomplete_cholesky(
    n: int, a_starts: Int64s, a_indices: Int32s, a_values: Doubles, tolerance: float, compensation: float,
    room: int, starts: Int64sOut, indices: Int32sOut, values: DoublesOut, row: DoublesOut, scratch: Int32sOut,
    cursor: Int64sOut,
) -> int: ...

@kernel()
def count_fill(
    n: int, starts: Int64s, indices: Int32s, order: Int32s, place: Int32s, counts: Int64sOut,
    scratch: Int32sOut,
) -> None: ...

# fronts.c

@kernel()
def merge_fronts(
    n: int, parent: Int32s, border: Int64s, overhead: float, rows: Int64sOut, own: Int64sOut, top: Int32sOut,
    costs: DoublesOut, scratch: Int32sOut,
) -> None: ...

# echelon.h, peeling.h and substitution.h

@kernel(for_scalar, by="values")
def arrange(
    starts: Int64s, indices: Int32s, values: Scalars, position: Int32s, free: int, rows: int, chosen: Int32s,
    new_starts: Int64sOut, new_indices: Int32sOut, new_values: ScalarsOut, diagonal: ScalarsOut,
) -> None: ...

@kernel(for_scalar, by="rows")
def eliminate_rows(
    count: int, width: int, rows: ScalarsOut, weights: Doubles, one: float, tolerance: float,
    pivot_rows: Int32sOut, pivot_columns: Int32sOut, multipliers: ScalarsOut,
) -> int: ...

@kernel(for_scalar, by="t")
def expand(
    t: Triangle, first: int, width: int, cancelled: float, row: int, room: int, starts: Int64sOut,
    indices: Int32sOut, values: ScalarsOut, sums: ScalarsOut, sizes: DoublesOut,
) -> int: ...

@kernel(for_scalar, by="values")
def peel(
    m: int, n: int, starts: Int64s, indices: Int32s, values: Scalars, one: float, growth: float,
    modest: float, floor: float, noise: float, discount: float, most_variance: float, only_whole: int,
    patience: int, seed: int, pivot_of: Int32sOut, order: Int32sOut, probes: ScalarsOut,
) -> int: ...

@kernel(for_scalar_and_instructions, by="t")
def substitute(
    t: Triangle, order: int, passes: int, count: int, sources: int, at: Int32s, source: ScalarBlock,
    targets: int, to: Int32s, target: ScalarBlockOut, work: PanelOut,
) -> None: ...

# graph.c

@kernel()
def grow_forest(
    n: int, starts: Int64s, indices: Int32s, values: Doubles, cutoff: float, seeds: Int32s, parent: Int32sOut,
    queue: Int32sOut,
) -> None: ...

@kernel()
def forest_depths(n: int, parent: Int32s, root: Int32sOut, depth: Int32sOut, path: Int32sOut) -> int: ...

@kernel()
def flow_potentials(
    n: int, starts: Int64s, indices: Int32s, values: Doubles, depth: Int32s, order: Int32s,
    weight: DoublesOut, potential: DoublesOut,
) -> None: ...

@kernel()
def measure_forest(
    n: int, starts: Int64s, indices: Int32s, values: Doubles, sign: float, root: Int32s, sums: LongDoublesOut,
    sizes: DoublesOut, between: DoublesOut,
) -> int: ...

@kernel()
def join_columns(rows: int, columns: int, starts: Int64s, indices: Int32s, set: Int32sOut) -> None: ...

# tiles.c

@kernel()
def copy_tiles(
    count: int, tiles: Int64s, rows: int, block: BlockOut, packed: DoublesOut, unpack: int,
) -> None: ...

# watchdog.c

@kernel()
def watchdog_start(signals: int, resumable: int, elapsed: float, grace: float, interval: float) -> int: ...

@kernel()
def watchdog_join() -> None: ...

@kernel()
def watchdog_line(line: bytes | None, just_drawn: int) -> None: ...

@kernel()
def watchdog_limit(held: int, seconds_left: float) -> None: ...

@kernel()
def watchdog_ending(
    cause: int, out: bytes | None, err: bytes | None, report: bytes | None, elapsed: float, code: int,
) -> None: ...

@kernel()
def watchdog_report_to(path: bytes, temporary: bytes) -> None: ...

@kernel()
def watchdog_remove_at_end(pattern: bytes) -> None: ...
