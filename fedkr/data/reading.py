"""What the reader is told: the user's options, and what a fitted model expects."""

import csv
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fedkr.core.model import Array
from fedkr.errors import listing
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "?", ".")
BOOLEANS = ("false", "true")
SPACERS = " \u00a0\u202f\u2009'’"
MARKS = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands
PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"  # as in an option; a cell has `grammar`


def grammar(style: str) -> str:
    """Numbers as people write them, with that decimal mark."""
    mark, between = MARKS[style]
    grouped = rf"[1-9]\d{{0,2}}([{between}{SPACERS}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    grouped = grouped if style == "point" else grouped.split("|")[0]  # lakhs go with a point
    return rf"^[+\-−]?(((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)(e[+\-−]?\d+)?|inf|infinity)$"


_NUMBER = re.compile("|".join([*map(grammar, MARKS), "true$", "false$"]), re.ASCII | re.IGNORECASE)


def looks_numeric(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def is_usual_gap(word: str) -> bool:
    """Among words, where "none" and a dash are answers."""
    return word.lower() in MISSING and word.lower() not in ("none", "-")


def rows_called(numbers: Array) -> str:
    """For a note: `row 4`, or `rows 4, 9`."""
    shown = listing([str(number) for number in numbers[:6]] + [""] * (len(numbers) - 6), 6)
    return f"row{'s' * (len(numbers) > 1)} {shown}"


def split_list(text: str | None) -> list[str]:
    words = next(
        csv.reader([(text or "").replace("\n", " ").replace("\r", " ")], skipinitialspace=True), []
    )
    return [word.strip() for word in words if word.strip()]


@dataclass(frozen=True)
class Source:
    name: str  # as the user knows it
    path: Path  # of its bytes, unpacked
    suffix: str
    temporary: bool = False  # an unpacked copy, which is deleted after the reading


@dataclass(frozen=True)
class Reading:
    settings: ReadSettings = field(default_factory=ReadSettings)
    schema: Schema | None = None  # a model's; then the columns are not the user's to choose
    # How the model's own data was read. Each option is used only where this file bears it out.
    hints: ReadSettings = field(default_factory=ReadSettings)
    # A run's choice of columns, which counts only among those that `settings` leave.
    wishes: ReadSettings | None = None
    minds_totals: bool = True  # rows that sum up the others

    @cached_property
    def missing_words(self) -> tuple[str, ...]:
        """Those of --na, in lower case, whichever column they are for."""
        codes = [code.lower() for code in split_list(self.settings.na)]
        return (*codes, *(code.partition("=")[2].strip() for code in codes if "=" in code))

    @property
    def names_columns(self) -> bool:
        """Whether an option needs an array's columns one by one."""
        own = self.settings
        roles = own.label, own.site, own.group, own.features, own.exclude, own.categorical
        return bool(any(roles) or own.describe or own.person or own.na or self.wishes)

    @property
    def exact_levels(self) -> bool:
        return self.schema.exact_levels if self.schema else self.settings.exact_levels

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in MISSING or cell.lower() in self.missing_words

    @cached_property
    def known_names(self) -> list[str]:
        """Names that the header must hold, if it is the right line."""
        if self.schema is not None:
            return list(self.schema.columns or ())
        own = self.settings
        lists = (own.features, own.exclude, own.categorical, own.describe)
        names = [
            own.label,
            own.site,
            own.group,
            own.person,
            *(n for text in lists for n in split_list(text)),
        ]
        return [name for name in names if name and not name.isdecimal()]
