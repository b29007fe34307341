"""Turns a spec such as ``gallery:torus-8-9`` into its matrix."""

import difflib
import re
from collections.abc import Callable

from scipy import sparse

from distnull.errors import InputError
from distnull.gallery.algebraic import diagonal, planted
from distnull.gallery.estimation import bundle_adjustment, fixed_effects
from distnull.gallery.fields import curl_curl, stokes
from distnull.gallery.markov import cell_fates, master_equation
from distnull.gallery.mechanics import elasticity, lattice
from distnull.gallery.networks import graph
from distnull.gallery.topology import chessboard, torus

PREFIX = "gallery:"

GENERATORS: dict[str, Callable[..., sparse.csr_array]] = {
    "chessboard-R-C-K": chessboard,
    "planted-M-N-NULLITY[-SEED]": planted,
    "diagonal[-ZEROS-REST]": diagonal,
    "torus-P-Q": torus,
    "graph-N-COMPONENTS[-SEED]": graph,
    "lattice-X-Y-Z": lattice,
    "elasticity-X-Y-Z": elasticity,
    "fixed_effects-WORKERS-FIRMS-MARKETS[-SEED]": fixed_effects,
    "bundle_adjustment-CAMERAS-POINTS-LONE[-SEED]": bundle_adjustment,
    "master_equation-SIZE": master_equation,
    "cell_fates-CELLS-FATES[-SEED]": cell_fates,
    "stokes-CELLS": stokes,
    "curl_curl-CELLS[-SEED]": curl_curl,
}
FORMS = ", ".join(GENERATORS)


def generate(spec: str) -> sparse.csr_array:
    """The matrix that ``spec`` names, with or without the ``gallery:`` prefix."""
    try:
        return _build(spec.removeprefix(PREFIX))
    except (InputError, MemoryError) as error:
        cause = error if isinstance(error, InputError) else "too large for the free memory"
        raise InputError(f"gallery spec {spec!r}: {cause}; the forms are {FORMS}") from None


def _build(spec: str) -> sparse.csr_array:
    for form, generator in GENERATORS.items():
        if re.fullmatch(_pattern(form), spec):
            return generator(*map(int, spec.split("-")[1:]))
    forms = {re.split(r"[-\[]", form)[0]: form for form in GENERATORS}
    meant = difflib.get_close_matches(re.split(r"-\d", spec)[0], forms, n=1)
    hint = f" (did you mean {forms[meant[0]]}?)" if meant else ""
    raise InputError(f"not a name followed by its whole numbers{hint}")


def _pattern(form: str) -> str:
    """The regular expression of a form: capitals are numbers, and brackets are optional."""
    return re.sub("[A-Z]+", "[0-9]{1,40}", form.replace("[", "(").replace("]", ")?"))
