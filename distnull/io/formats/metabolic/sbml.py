"""Metabolic models in SBML, of any level, through libSBML."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

from distnull.errors import InputError, importing
from distnull.io.formats.metabolic.sbml_network import network_of
from distnull.io.input.contents import Entries, Request
from distnull.io.input.source import Source
from distnull.io.messages import quoted
from distnull.io.text.decoding import Text

DECLARATION = re.compile(r"\A\s*(<\?xml\s[^>]*>)?")
# libSBML descends by recursion, so a far deeper file would overflow the stack.
MOST_DEPTH = 500
# Published models break many of SBML's rules harmlessly. These messages say that part of the matrix was lost.
MISREAD = re.compile(
    r"Attribute '(stoich|conversionF)|(stoichiometry|denominator|boundaryCondition)\W* attribute must"
    r"|Element '(listOf)?(react|product|species|\w*rule|event|initialAssignment)",
    re.IGNORECASE,
)
# A model marks a package as required if it changes the mathematics. These leave species and reactions as
# they are, and so does comp unless there are submodels.
HARMLESS_PACKAGES = ("comp", "distrib", "fbc", "groups", "layout", "qual", "render")
PACKAGE_NAME = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")


def read(source: Source, request: Request) -> Entries:
    if request.rank:
        return Entries.none()
    # The text is decoded already, whatever it declares. SBML's ids are ASCII, so no code page changes them.
    xml = DECLARATION.sub(_as_utf8, Text(source).whole())
    _check_xml(xml)
    document = _parsed(xml)
    entries = network_of(document.getModel(), request)
    entries.row_names = _cobra_ids(list(entries.row_names or ()), "M_")
    entries.column_names = _cobra_ids(list(entries.column_names or ()), "R_")
    return entries


def _as_utf8(declaration: re.Match[str]) -> str:
    return '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * declaration[0].count("\n")


def _check_xml(xml: str) -> None:
    """Refuse entities before libSBML, whose parser depends on its build, can expand or fetch one."""
    parser, depth = expat.ParserCreate(namespace_separator=" "), 0

    def refuse_entities(*_: object) -> None:
        raise InputError(
            f"line {parser.CurrentLineNumber}: XML entities and external definitions are refused; "
            "SBML needs no DOCTYPE"
        )

    def check_doctype(_: str, system: str | None, public: str | None, has_subset: bool) -> None:
        if system or public or has_subset:
            refuse_entities()

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if depth == 0:
            _check_root(name, attributes)
        depth += 1
        if depth > MOST_DEPTH:
            raise InputError(f"line {parser.CurrentLineNumber}: the XML is nested too deeply")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = check_doctype
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(xml, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno}: the XML is damaged or cut short ({cause})") from None


def _check_root(name: str, attributes: dict[str, str]) -> None:
    """Names come after their namespaces. Which packages libSBML knows depends on its build."""
    if (root := name.rpartition(" ")[2]) != "sbml":
        raise InputError(f"the file is XML, but not an SBML model: its root element is {quoted(root)}")
    for attribute, value in attributes.items():
        namespace, _, key = attribute.rpartition(" ")
        package = known[1] if (known := PACKAGE_NAME.fullmatch(namespace)) else namespace
        if key == "required" and value.strip() in ("true", "1") and package not in HARMLESS_PACKAGES:
            raise InputError(
                f"the model requires the SBML package {quoted(package)}, which may change its species and "
                "reactions; convert it to core SBML first"
            )


def _parsed(xml: str) -> Any:
    with importing("python-libsbml", "reading SBML", "install the [sbml] extra"):
        import libsbml

    document = libsbml.readSBMLFromString(xml)
    model = document.getModel()
    errors = [document.getError(at) for at in range(document.getNumErrors())]
    for error in errors:
        cause = error.getMessage().strip().rpartition("\n")[2].strip()
        if model is None or error.isFatal() or (error.isError() and MISREAD.search(cause)):
            raise InputError(f"line {error.getLine()}: the SBML is not valid ({cause[:150]})")
    if model is None:
        raise InputError("the SBML file holds no model")
    parts = model.getPlugin("comp")
    if parts is not None and parts.getNumSubmodels():
        raise InputError("the model is composed of submodels; flatten it first, as libSBML can")
    return document


def _cobra_ids(ids: list[str], prefix: str) -> list[str]:
    """Undo what COBRA does to make its ids legal in SBML, so that a model has the same names in any form."""
    if not all(name.startswith(prefix) and name != prefix for name in ids):
        return ids
    names = [re.sub(r"__(\d{2,4})__", lambda code: chr(int(code[1])), name[len(prefix) :]) for name in ids]
    return names if len(set(names)) == len(names) else ids
