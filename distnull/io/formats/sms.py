"""SMS, the format of LinBox and SpaSM: 'rows columns M', triplets counted from 1, and '0 0 0'."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distnull.errors import InputError
from distnull.io.formats.matrix_market import append_triplets
from distnull.io.input.contents import Entries, Request, first_true
from distnull.io.input.source import Source
from distnull.io.messages import quoted
from distnull.io.output.basis import Basis
from distnull.io.output.file import OutputFile
from distnull.io.text.cells import is_whole
from distnull.io.text.decoding import Line, Text
from distnull.io.text.marks import DecimalMarks
from distnull.io.text.table import Syntax, Table, whole_numbers

TYPE_LETTERS = ("M", "I", "R", "P")


def sizes_in(line: Line) -> list[int] | None:
    cells = Syntax.of(line).cells(line)
    return whole_numbers(cells[:2]) if len(cells) == 3 and cells[2].upper() in TYPE_LETTERS else None


def read(source: Source, request: Request) -> Entries:
    if request.rank:
        return Entries.none()
    text = Text(source)
    header = text.sample[0]
    sizes = sizes_in(header)
    if sizes is None:
        raise header.error(f"{quoted(header.text)} is not the SMS header 'rows columns M'")
    shape = request.check_size(*sizes)
    table = Table(text, header.end, 3, Syntax.of(text.sample[:2][-1]))
    chunks, marks = [np.empty((0, 3))], DecimalMarks(table.syntax.separator, has_flags=False)
    for chunk in table.chunks(marks):
        chunks.append(chunk)
        # One chunk past the closing line is enough to refuse the file.
        if not chunks[-2].any(axis=1).all():
            break
    numbers = np.concatenate(chunks)
    del chunks
    end = first_true(np.count_nonzero(numbers, axis=1) == 0)
    if end is None:
        raise InputError(f"the file is cut short: no closing line '0 0 0' follows its {len(numbers)} entries")
    if end + 1 < len(numbers):
        raise table.error(end + 1, "an entry follows the closing line '0 0 0'")
    return replace(table.entries(numbers[:end], shape), warnings=marks.warnings(text))


def write_matrix(file: OutputFile, matrix: Basis) -> None:
    if matrix.dtype.kind == "c" or not is_whole(matrix.local.data).all():
        raise InputError("SMS holds only integers, and this matrix has other entries; write .mtx")
    file.append(f"{matrix.shape[0]} {matrix.shape[1]} M\n".encode())
    append_triplets(file, matrix, as_integers=True)
    file.append(b"0 0 0\n")
