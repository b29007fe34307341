"""An argument parser whose errors are one line, with a suggestion for a mistyped word."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Iterable
from typing import Any, NoReturn

from distnull.api.keywords import TOLERANCES, use_rcond
from distnull.errors import InputError


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords)
        self.commands: dict[str, Parser] = {}
        self._commands: Any = None

    def add_command(self, name: str, text: str, epilog: str) -> Parser:
        if self._commands is None:
            self._commands = self.add_subparsers(dest="command", required=True, metavar="COMMAND")
        description = f"{text[0].upper()}{text[1:]}."
        self.commands[name] = self._commands.add_parser(
            name, help=text, description=description, epilog=epilog
        )
        return self.commands[name]

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return {flag: action for action in self._actions for flag in action.option_strings}

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, unknown = self.parse_known_args(args, namespace)
        if unknown:
            self._refuse(arguments.command, unknown)
        return arguments

    def _refuse(self, name: str, unknown: list[str]) -> NoReturn:
        command = self.commands[name]
        # The value of an unknown flag is left over too, or has taken the place of MATRIX.
        flag = next((word.partition("=")[0] for word in unknown if word.startswith("-")), None)
        if flag is None:
            command.error(f"unrecognized arguments: {' '.join(unknown)}")
        owners = [other for other, parser in self.commands.items() if flag in parser.flags]
        if flag in command.flags:
            hint = f"; put it after `{name}`"
        elif owners:
            hint = f"; it is an option of `{self.prog} {owners[0]}`"
        elif flag.lstrip("-") in TOLERANCES and "--rcond" in command.flags:
            hint = f"; {use_rcond('--rcond')}"
        else:
            hint = _suggestion(flag, command.flags)
        command.error(f"unrecognized option {flag}{hint}")

    def error(self, message: str) -> NoReturn:
        if invalid := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            word, choices = invalid[1], [choice.strip("'") for choice in invalid[2].split(", ")]
            if self.commands and re.search("[.:/]", word):
                message += f"; did you mean `{self.prog} solve {word}`?"
            else:
                message += _suggestion(word, choices)
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _suggestion(word: str, known: Iterable[str]) -> str:
    """Offers the known word that ``word`` abbreviates, or else the one that it most resembles."""
    bare = {name.lstrip("-"): name for name in known}
    typed = word.lstrip("-").lower()
    close = [name for name in bare if len(typed) > 2 and name.startswith(typed)]
    close = close or difflib.get_close_matches(typed, bare, n=1)
    return f"; did you mean {bare[close[0]]}?" if close else ""
