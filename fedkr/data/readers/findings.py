"""All that is wrong with a table, told in one error with the options that mend it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from fedkr.errors import FedkrError, listing

_FEW_LEVELS, _FEW_CODES, _FOOTER = 30, 3, 3


def where(source: str, row: int, title: str) -> str:
    return f"{source}, row {row}, column {title if title.isdecimal() else repr(title)}"


@dataclass(frozen=True)
class BadColumn:
    """One that holds text, or another type that is no number."""

    title: str
    kind: str = ""  # the type, where the file has types
    row: int = 0  # of the first bad cell
    words: tuple[str, ...] = ()  # the first few
    distinct: int = 0
    cells: int = 0
    mostly_numbers: bool = False
    from_end: int = 0  # all bad cells lie within so many rows of the end
    from_start: int = 0
    rows: int = 0  # of the table

    @property
    def looks_categorical(self) -> bool:
        """It is mostly filled, with a few words that repeat."""
        few = self.distinct <= max(_FEW_CODES, min(_FEW_LEVELS, self.cells / 2))
        return few and not self.mostly_numbers and self.distinct < self.cells >= self.rows / 2


@dataclass(frozen=True)
class Gaps:
    """Missing values that the options do not allow."""

    row: int
    title: str
    infinite: bool
    rows: int  # that have any


@dataclass(frozen=True)
class Findings:
    source: str
    rows: int
    bad: Sequence[BadColumn] = ()
    blank: Sequence[str] = ()  # wholly blank columns
    gaps: Gaps | None = None
    has_header: bool = True
    allows_gaps: bool = False
    for_model: bool = False  # then no column can be left out
    can_fill: bool = True


@dataclass
class _Mends:
    lists: dict[str, dict[str, None]] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)

    def add(self, flag: str, *values: str) -> None:
        self.lists.setdefault(flag, {}).update(dict.fromkeys(values))

    def __str__(self) -> str:
        excluded = self.lists.get("--exclude", {})
        lists = {
            flag: [v for v in values if flag != "--categorical" or v not in excluded]
            for flag, values in self.lists.items()
        }
        given = [f"{flag} {_quoted(values)}" for flag, values in lists.items() if values]
        return " ".join([*given, *(f"{flag} {value}" for flag, value in self.others.items())])


def _quoted(values: Iterable[str]) -> str:
    """For a POSIX shell."""
    cells = ('"' + v.replace('"', '""') + '"' if set(v) & set(',"') else v for v in values)
    return "'" + ",".join(cells).replace("'", "'\\''") + "'"


class TableError(FedkrError):
    """Those of several files can be told as one."""

    def __init__(self, findings: Sequence[Findings]) -> None:
        at_the_end = any(_could_be_footer(own, column) for own in findings for column in own.bad)
        advises = ["--skip-footer"] if at_the_end else []
        super().__init__(_story(findings, True), shared=_story(findings, False), advises=advises)
        self.findings = findings

    def __reduce__(self) -> tuple[type, tuple[Sequence[Findings]]]:
        return type(self), (self.findings,)


def _story(all_findings: Sequence[Findings], quote: bool) -> str:
    """Without `quote`, no cell's content is in it."""
    mends, told, remarks = _Mends(), list[str](), dict[str, None]()
    seen: set[str] = set()
    for findings in all_findings:
        new = [column for column in findings.bad if column.title not in seen]
        seen |= {column.title for column in new}
        told += _about_text(findings, new, quote)
        told += _about_gaps(findings, mends, first="--missing" not in mends.others)
        for column in findings.bad:
            remarks |= dict.fromkeys(_mend_column(findings, column, mends, quote))
    if "--na" in mends.lists and not all(findings.allows_gaps for findings in all_findings):
        mends.others.setdefault("--missing", "drop")
    if mends.others.get("--missing") == "drop" and all_findings[0].can_fill:
        remarks["--missing mean fills the gaps, and --missing drop leaves their rows out."] = None
    ending = [f"To go on, add: {mends}"] if str(mends) else []
    return " ".join([*told, *remarks, *ending])


def _about_text(findings: Findings, columns: list[BadColumn], quote: bool) -> list[str]:
    if not columns:
        return []
    first, others = columns[0], [repr(column.title) for column in columns[1:]]
    if first.kind:
        told = [f"{findings.source}, column {first.title!r} holds {first.kind}, not numbers."]
    else:
        cell = f": {first.words[0]!r}" if quote else ""
        told = [f"{where(findings.source, first.row, first.title)}{cell} is text, not a number."]
    if others:
        told.append(f"The same goes for {listing(others, 50)}.")
    return told


def _about_gaps(findings: Findings, mends: _Mends, first: bool) -> list[str]:
    told, gaps = [], findings.gaps
    if findings.blank:
        names = listing([repr(title) for title in findings.blank], 50)
        told.append(f"{findings.source}, column {names} is wholly blank.")
        if not findings.for_model:
            mends.add("--exclude", *findings.blank)
    if gaps:
        what = "is infinite (inf)" if gaps.infinite else "is blank or NaN"
        count = f"{gaps.rows:,} of {findings.rows:,} rows have such gaps"
        told += [f"{where(findings.source, gaps.row, gaps.title)} {what}; {count}."] * first
        if 2 * gaps.rows > findings.rows and not findings.for_model:
            mends.others["--missing"] = "mean"
        mends.others.setdefault("--missing", "drop")
    return told


def _could_be_footer(findings: Findings, column: BadColumn) -> bool:
    return column.mostly_numbers and column.from_end <= _FOOTER < findings.rows - _FOOTER


def _mend_column(findings: Findings, column: BadColumn, mends: _Mends, quote: bool) -> list[str]:
    """Adds the likeliest mend, and returns what else might be meant."""
    footer = _could_be_footer(findings, column)
    # A footer is a sentence, or leaves the other cells of its row empty or wrong too.
    alone = not findings.gaps and sum(other.row == column.row for other in findings.bad) == 1
    if footer and (not alone or " " in column.words[0]):
        lines = max(column.from_end, int(mends.others.get("--skip-footer", 0)))
        mends.others["--skip-footer"] = str(lines)
        return []
    if column.mostly_numbers and column.distinct <= _FEW_CODES:
        mends.add("--na", *(column.words if quote else ["CODE"]))
        top = column.from_start == 1 and not findings.has_header
        cases = {
            "If that row is no data, pass --header yes or --skip-rows instead.": top,
            "For a footer, pass --skip-footer instead.": footer,
            "Correct the cells that stand for numbers.": any(
                map(str.isdigit, "".join(column.words))
            ),
        }
        return [remark for remark, holds in cases.items() if holds]
    if findings.for_model:
        return ["The model needs numbers there, so correct the file."]
    if column.looks_categorical:
        mends.add("--categorical", column.title)
        return ["--categorical clusters on a column's levels; --exclude or --label leaves it out."]
    mends.add("--exclude", column.title)
    return ["If a column holds categories, name it with --categorical instead."] * (not column.kind)
