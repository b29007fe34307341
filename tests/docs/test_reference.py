"""The manual names every format, route, report field and public name that the package has."""

import re

from support import ROOT

import distnull
from distnull.io.formats.names import BASIS_WRITERS, FORMATS
from distnull.options import METHODS


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def test_the_picture_shows_every_route():
    assert set(re.findall(r'class="name"[^>]*>(\w+)<', text_of("images/routes.svg"))) == (
        set(METHODS) - {"auto"} | {"certified"}
    )


def test_every_format_is_described():
    page = text_of("formats.md")
    assert [name for name in (*FORMATS, *BASIS_WRITERS) if f"{name}`" not in page] == []


def test_every_field_of_the_report_is_described():
    page = text_of("cli.md")
    assert [name for name in distnull.null_space([[1, 1]]).report() if f"`{name}`" not in page] == []


def test_every_public_name_is_in_the_api_reference():
    listed = re.findall(r"\.\. auto\w+:: (?:distnull\.)?(\w+)", text_of("api.rst"))
    assert set(distnull.__all__) - {"__version__", *listed} == set()
