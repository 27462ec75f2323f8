"""Say what one cell's text means: a gap, a number, or a number with more beside it.

That may be a limit, a percent sign, a currency or a unit, as in "<0.5", "12%", "$3" or "70 kg".
"""

import re
from typing import NamedTuple

# In lower case.
MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "?", ".")
BOOLEAN_WORDS = ("false", "true")

# The spaces and apostrophes that may stand between groups of three digits.
DIGIT_GROUP_SPACERS = " \u00a0\u202f\u2009'’"
# Each style's decimal mark, and then its mark for thousands.
MARKS_BY_DECIMAL_STYLE = {"point": (".", ","), "comma": (",", ".")}
# A number as it stands in an option. A cell follows `number_pattern`.
PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"

# What a number with each of these signs is divided by, to give a share.
SHARE_DIVISORS = {"%": 100, "‰": 1000}
# What is written for a value below the limit of detection.
BELOW_LIMIT_PATTERN = re.compile(r"(?i)<.*|bdl|blq|bql|lod|loq|n\.?d\.?|trace|below.*")

_CURRENCY = r"(?:[A-Z]{1,2})?[$€£¥₹₩₽₺₪₫฿₦₴]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr"
_METRIC_UNIT = (
    r"[kcdmµμunp]?(?:g|m|l|L|s|mol|M|Hz|Pa|V|W|Wh|J|cal|U|IU|Eq)|[kKMGT]B|[MG](?:Hz|Pa|W)"
)
_OTHER_UNIT = r"h|hrs?|min|yrs?|lbs?|oz|ft|in|mi|mph|bpm|rpm|ppm|ppb|mmHg|bar|psi|dB|mA|px|°[CF]?"
_UNIT = rf"(?:{_METRIC_UNIT}|{_OTHER_UNIT})[23²³]?"
# Without a space before it only a known unit counts, since 3A and 12b are names.
_KNOWN_UNIT = re.compile(rf"[%‰]|{_CURRENCY}|{_UNIT}(?:/{_UNIT})*")
# After a space any short word is a unit, unless it belongs to a date or a time.
_UNIT_WORD = re.compile(r"(?:[^\W\d]|[/°])[\w/^°·.%]{0,14}")
_DATE_WORD = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*|[ap]m|bce?|ad")
_QUANTITY = re.compile(
    rf"(?P<side>[<>]=?|[≤≥])?\s*(?P<sign>[+\-−])?(?:(?P<money>{_CURRENCY})\s*)?"
    rf"(?P<number>[+\-−]?[.,]?\d(?:[\d.,{DIGIT_GROUP_SPACERS}]*\d)?(?:[eE][+\-−]?\d+)?)"
    r"(?P<plus>\+)?(?P<space>\s*)(?P<unit>\S*)"
)
# Accountants write zero as a currency with a dash, and a loss in brackets or with a minus behind.
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY})\s*-|-\s*({_CURRENCY})")
_ACCOUNTING_NEGATIVE = re.compile(rf"((?:{_CURRENCY})?)\s*\(([^()+\-−]+)\)|()([^()+\-−]+)-")
# Fortran writes 1.5D+03 for 1.5e+03.
_FORTRAN_NUMBER = re.compile(r"([+-]?\d*\.\d+)[dD]([+-]\d+)")

# A longer cell is taken for text, and is not searched for a quantity.
_MAX_QUANTITY_CHARACTERS = 64


def number_pattern(style: str) -> str:
    """Return the regular expression of numbers as people write them, in that decimal style."""
    decimal_mark, thousands_mark = MARKS_BY_DECIMAL_STYLE[style]
    grouped = rf"[1-9]\d{{0,2}}([{thousands_mark}{DIGIT_GROUP_SPACERS}]\d{{3}})+"
    if style == "point":
        # Lakhs, as in 12,34,567, go with a point.
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"
    mantissa = rf"(\d+|{grouped})([{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return rf"^[+\-−]?(({mantissa})(e[+\-−]?\d+)?|inf|infinity)$"


_NUMBER = re.compile(
    "|".join([*map(number_pattern, MARKS_BY_DECIMAL_STYLE), "true$", "false$"]),
    re.ASCII | re.IGNORECASE,
)


class Quantity(NamedTuple):
    """A quantity is a cell taken apart into its number and what stands beside it."""

    number: str  # still text, since the whole column settles the decimal mark
    unit: str  # or a currency; empty if there is none
    limit_side: int  # -1 below a limit, 1 above one, and otherwise 0
    is_accounting_negative: bool = False  # negative by its brackets, or by a minus behind it


def looks_numeric(cell: str) -> bool:
    """Return whether the cell is a plain number in either decimal style, or true or false."""
    return _NUMBER.match(cell) is not None


def is_gap_word(word: str) -> bool:
    """Return whether a cell is a gap in a column of words, where "none" and a dash are answers."""
    return word.lower() in MISSING_WORDS and word.lower() not in ("none", "-")


def is_quantity(cell: str) -> bool:
    """Return whether the cell is a number, with or without a limit, a currency or a unit."""
    return parse_quantity(cell) is not None


def is_known_unit(unit: str) -> bool:
    """Return whether this is a listed unit, and not just any word that stands behind a number."""
    return _KNOWN_UNIT.fullmatch(unit) is not None


def parse_quantity(cell: str) -> Quantity | None:
    """Take a cell apart, or return None if it is neither a plain number nor a quantity."""
    if looks_numeric(cell):
        return Quantity(cell, "", 0)
    if len(cell) > _MAX_QUANTITY_CHARACTERS:
        return None
    if fortran := _FORTRAN_NUMBER.fullmatch(cell):
        return Quantity(f"{fortran[1]}e{fortran[2]}", "", 0)
    if zero := _ACCOUNTING_ZERO.fullmatch(cell):
        return Quantity("0", zero[1] or zero[2], 0)

    negative = _ACCOUNTING_NEGATIVE.fullmatch(cell)
    text = "".join(negative.groups("")) if negative else cell
    parts = _QUANTITY.fullmatch(text)
    if not parts:
        return None

    number = (parts["sign"] or "") + parts["number"]
    if negative:
        number = "-" + number
    if not looks_numeric(number) or not _has_acceptable_unit(parts):
        return None

    if negative:
        # Without a currency, (3) may be a footnote and 3- a grade.
        has_currency = re.fullmatch(_CURRENCY, parts["money"] or parts["unit"])
        if not (has_currency or re.search(r"[.,]", number)):
            return None
    return Quantity(number, _normalised_unit(parts), _limit_side(parts), bool(negative))


def _has_acceptable_unit(parts: re.Match[str]) -> bool:
    """Return whether the text behind the number, if any, is a unit. None may follow a currency."""
    unit = parts["unit"]
    if not unit:
        return True
    if parts["money"]:
        return False
    is_unit_word = parts["space"] and _UNIT_WORD.fullmatch(unit) and not _DATE_WORD.fullmatch(unit)
    return bool(is_unit_word or _KNOWN_UNIT.fullmatch(unit))


def _normalised_unit(parts: re.Match[str]) -> str:
    """Return the currency or the unit, with one sign for micro and without a plural's s."""
    unit = parts["money"] or parts["unit"].replace("μ", "µ")
    if len(unit) > 2 and unit.isalpha():
        return unit.removesuffix("s")
    return unit


def _limit_side(parts: re.Match[str]) -> int:
    """Return -1 for a cell such as <5, 1 for >5 or 5+, and otherwise 0."""
    if parts["side"]:
        return 1 if parts["side"][0] in ">≥" else -1
    return 1 if parts["plus"] else 0
