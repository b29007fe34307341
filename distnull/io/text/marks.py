"""Watches for commas and points that may set thousands apart, where they would be read as decimal marks."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from distnull.errors import InputError
from distnull.io.messages import quoted
from distnull.io.text.decoding import Text

ADVICE = "remove thousands separators, or name them with --thousands"
_ADVICE_WITHOUT_FLAGS = "write the numbers with decimal points and no thousands separators"
# A mark that is not between one to three digits and exactly three. With it first, a search is quick.
_SURELY_DECIMAL = {
    mark: re.compile(rf"[{mark}](?:(?!\d{{3}}(?!\w))|(?<=\d{{4}}.)|(?<![1-9].)(?<![1-9]0.)(?<![1-9]00.))")
    for mark in ",."
}


@dataclass
class DecimalMarks:
    separator: str
    # False for a format that prescribes the decimal point, to which --thousands and --decimal do not apply.
    has_flags: bool = True
    # For each mark, the first number that has it: the offset of its block, the lines above it there, itself.
    first: dict[str, tuple[int, int, str]] = field(default_factory=dict)
    surely_decimal: set[str] = field(default_factory=set)
    # How many more nonzero values there are than marks, and whether a whole one has three digits or more.
    unmarked: int = 0
    has_hundreds: bool = False

    def see(self, offset: int, numbers: str) -> None:
        """``numbers`` are the lines from byte ``offset`` on, with blanks between their cells."""
        for mark in ",.":
            if mark not in self.surely_decimal and (at := numbers.find(mark)) >= 0:
                if mark not in self.first:
                    near = numbers[max(0, at - 40) : at + 40].split()
                    number = next(cell for cell in near if mark in cell)
                    self.first[mark] = offset, numbers.count("\n", 0, at), number
                self.unmarked -= numbers.count(mark)
                if _SURELY_DECIMAL[mark].search(numbers):
                    self.surely_decimal.add(mark)

    def see_values(self, values: np.ndarray) -> None:
        """The entries that the text gave, without any indices."""
        if not self.surely_decimal:
            self.unmarked += int(np.count_nonzero(values))
            large = values.real[np.abs(values.real) >= 100]
            self.has_hundreds |= bool(np.any(large == np.floor(large)))

    @classmethod
    def joined(cls, parts: list[DecimalMarks]) -> DecimalMarks:
        """Of the parts of one file, in their order."""
        return cls(
            parts[0].separator,
            parts[0].has_flags,
            {mark: place for part in reversed(parts) for mark, place in part.first.items()},
            {mark for part in parts for mark in part.surely_decimal},
            sum(part.unmarked for part in parts),
            any(part.has_hundreds for part in parts),
        )

    def refuse_mixed(self, text: Text) -> None:
        """Beside a decimal comma, 1.234 may well be a thousand and more; and so may 1,234 beside a point."""
        if len(self.first) == 2:
            line = max(self._line(mark, text) for mark in self.first)
            advice = ADVICE if self.has_flags else _ADVICE_WITHOUT_FLAGS
            raise InputError(f"line {line}: numbers hold both commas and points; {advice}")

    def warnings(self, text: Text) -> list[str]:
        """What is doubtful about the numbers that were seen. What is too doubtful is refused."""
        self.refuse_mixed(text)
        for mark in self.first.keys() - self.surely_decimal:
            if mark == "." and not self.has_flags:
                continue
            number, flags = quoted(self.first[mark][2]), f"--thousands '{mark}' or --decimal '{mark}'"
            advice = f"pass {flags}" if self.has_flags else _ADVICE_WITHOUT_FLAGS
            if mark == self.separator:
                doubt = f"the comma in {number} may be a decimal mark or set thousands apart"
                raise InputError(f"line {self._line(mark, text)}: {doubt}; {advice}")
            # Where semicolons set the cells apart, a decimal comma is the rule.
            is_usual = self.has_flags and (mark == ",") == (self.separator == ";")
            # Spreadsheets, which group digits, write neither blanks between cells nor 1.234 beside commas.
            if not is_usual or (self.unmarked and (self.has_hundreds or self.separator not in ", ")):
                reading = f"the mark in {number} on line {self._line(mark, text)} was read as a decimal mark"
                return [f"{reading}, but may set thousands apart; {advice}"]
        return []

    def _line(self, mark: str, text: Text) -> int:
        offset, above, _ = self.first[mark]
        return text.line_number(offset) + above
