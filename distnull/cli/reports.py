"""Delivers a report: to stdout, as JSON or as a summary, and to the file of ``--report``."""

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from distnull.cli import summary
from distnull.io.atomic import replacing
from distnull.parallel.comm import Communicator

Report = dict[str, Any]
EXIT_CODES = {"certified": 0, "unverified": 0, "ambiguous": 3, "unconverged": 3, "stopped": 75}


def deliver(
    arguments: Namespace, comm: Communicator, report: Report, summarize: Callable[[Report], str]
) -> None:
    """Each of the two destinations gets the report even if the other fails. Collective."""

    def write() -> None:
        with replacing(arguments.report) as temporary:
            temporary.write_text(to_json(report) + "\n", encoding="ascii")

    if comm.rank == 0 and getattr(arguments, "explain", False):
        print(summary.of_steps(report), file=sys.stderr, flush=True)
    try:
        if getattr(arguments, "report", None):
            comm.on_root(write)
    finally:
        if comm.rank == 0 and (text := to_json(report) if arguments.json else summarize(_plain(report))):
            print(text, flush=True)


def to_json(report: Report) -> str:
    return json.dumps(_plain(report), allow_nan=False)


def _plain(value: Any) -> Any:
    """``value`` in Python's own types, with None for the numbers that JSON cannot hold."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
