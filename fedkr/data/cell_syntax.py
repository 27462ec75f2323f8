"""What the reader is told: the user's options, and what a fitted model expects."""

import re
from typing import NamedTuple

MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "?", ".")
BOOLEAN_WORDS = ("false", "true")
DIGIT_GROUP_SPACERS = " \u00a0\u202f\u2009'’"
MARKS_BY_DECIMAL_STYLE = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands
PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"  # as in an option; a cell has `grammar`


def number_pattern(style: str) -> str:
    """Numbers as people write them, with that decimal mark."""
    mark, between = MARKS_BY_DECIMAL_STYLE[style]
    grouped = rf"[1-9]\d{{0,2}}([{between}{DIGIT_GROUP_SPACERS}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    grouped = grouped if style == "point" else grouped.split("|")[0]  # lakhs go with a point
    return rf"^[+\-−]?(((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)(e[+\-−]?\d+)?|inf|infinity)$"


_NUMBER = re.compile(
    "|".join([*map(number_pattern, MARKS_BY_DECIMAL_STYLE), "true$", "false$"]),
    re.ASCII | re.IGNORECASE,
)


def looks_numeric(cell: str) -> bool:
    return _NUMBER.match(cell) is not None


def is_gap_word(word: str) -> bool:
    """Among words, where "none" and a dash are answers."""
    return word.lower() in MISSING_WORDS and word.lower() not in ("none", "-")


# TODO37 joined: Numbers with more in their cell: a limit, a percent sign, a currency or a unit.

_MONEY = r"(?:[A-Z]{1,2})?[$€£¥₹₩₽₺₪₫฿₦₴]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr"
# Without a space only a known unit counts, since 3A and 12b are names.
_BASE = r"[kcdmµμunp]?(?:g|m|l|L|s|mol|M|Hz|Pa|V|W|Wh|J|cal|U|IU|Eq)|[kKMGT]B|[MG](?:Hz|Pa|W)"
_OTHER = r"h|hrs?|min|yrs?|lbs?|oz|ft|in|mi|mph|bpm|rpm|ppm|ppb|mmHg|bar|psi|dB|mA|px|°[CF]?"
_UNIT = rf"(?:{_BASE}|{_OTHER})[23²³]?"
_ATTACHED = re.compile(rf"[%‰]|{_MONEY}|{_UNIT}(?:/{_UNIT})*")
_WORD = re.compile(r"(?:[^\W\d]|[/°])[\w/^°·.%]{0,14}")
_DATE = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*|[ap]m|bce?|ad")
_QUANTITY = re.compile(
    rf"(?P<side>[<>]=?|[≤≥])?\s*(?P<sign>[+\-−])?(?:(?P<money>{_MONEY})\s*)?"
    rf"(?P<number>[+\-−]?[.,]?\d(?:[\d.,{DIGIT_GROUP_SPACERS}]*\d)?(?:[eE][+\-−]?\d+)?)"
    r"(?P<plus>\+)?(?P<space>\s*)(?P<unit>\S*)"
)
BELOW_LIMIT_PATTERN = re.compile(r"(?i)<.*|bdl|blq|bql|lod|loq|n\.?d\.?|trace|below.*")
_NOTHING = re.compile(rf"({_MONEY})\s*-|-\s*({_MONEY})")
_OWED = re.compile(rf"((?:{_MONEY})?)\s*\(([^()+\-−]+)\)|()([^()+\-−]+)-")
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)[dD]([+-]\d+)")
SHARE_DIVISORS = {"%": 100, "‰": 1000}


class Quantity(NamedTuple):
    """A cell taken apart. Its number is still text, whose decimal mark the column settles."""

    number: str
    unit: str
    limit_side: int  # -1 below a limit, 1 above one
    is_accounting_negative: bool = False  # negative by its brackets, or by a minus behind it


def parse_quantity(cell: str) -> Quantity | None:
    """None if the cell is neither a plain number nor one of these."""
    if looks_numeric(cell):
        return Quantity(cell, "", 0)
    if len(cell) > 64:
        return None
    if power := _FORTRAN.fullmatch(cell):
        return Quantity(f"{power[1]}e{power[2]}", "", 0)
    if nothing := _NOTHING.fullmatch(cell):  # as accountants write zero, and below a loss
        return Quantity("0", nothing[1] or nothing[2], 0)
    owed = _OWED.fullmatch(cell)
    if not (found := _QUANTITY.fullmatch("".join(owed.groups("")) if owed else cell)):
        return None
    number, unit = ("-" if owed else "") + (found["sign"] or "") + found["number"], found["unit"]
    is_word = found["space"] and _WORD.fullmatch(unit) and not _DATE.fullmatch(unit)
    if not looks_numeric(number) or (unit and not (is_word or _ATTACHED.fullmatch(unit))):
        return None
    # Without a currency, (3) may be a footnote and 3- a grade.
    amount = re.fullmatch(_MONEY, found["money"] or unit) or re.search(r"[.,]", number)
    if (unit and found["money"]) or (owed and not amount):
        return None
    side = (1 if found["side"][0] in ">≥" else -1) if found["side"] else int(bool(found["plus"]))
    unit = found["money"] or unit.replace("μ", "µ")
    unit = unit.removesuffix("s") if len(unit) > 2 and unit.isalpha() else unit
    return Quantity(number, unit, side, bool(owed))


def is_quantity(cell: str) -> bool:
    return parse_quantity(cell) is not None


def is_known_unit(unit: str) -> bool:
    """As opposed to any word that stands behind a number."""
    return _ATTACHED.fullmatch(unit) is not None
