"""What the user has said about how a table or an edge list is written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """The fields mirror the flags. None, like ``"auto"``, leaves the matter to the reader."""

    header: str = "auto"
    row_names: str | int | None = None
    columns: str | Sequence[str | int] | None = None
    thousands: str | None = None
    decimal: str | None = None
