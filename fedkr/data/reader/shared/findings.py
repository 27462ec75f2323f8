"""All that is wrong with a table, told in one error with the options that mend it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fedkr.data.cell_syntax import BELOW_LIMIT_PATTERN
from fedkr.errors import FedkrError, format_list

if TYPE_CHECKING:
    pass

from collections.abc import Mapping

from fedkr.core.model import Array
from fedkr.data.reader.shared.wording import cell_location, shell_quoted_list

_FEW_LEVELS, _FEW_CODES, _MOST_CODES, _FOOTER = 30, 3, 10, 3


def looks_like_a_level(word: str, levels: Iterable[str]) -> bool:
    """Of a word for a gap: NA is North America among other codes of two capitals."""
    return word.isalpha() and {(len(own), own.isupper()) for own in levels} == {(len(word), True)}


@dataclass(frozen=True)
class BadColumn:
    """One that holds text, or another type that is no number."""

    title: str
    type_name: str = ""  # the type, where the file has types
    row: int = 0  # of the first bad cell
    cell: str = ""
    words: tuple[str, ...] = ()  # the first few that are no quantities
    n_distinct_words: int = 0
    n_bad_cells: int = 0
    mostly_numbers: bool = False
    n_distinct_numbers: int = 0
    has_limits: bool = False  # such as <0.5
    units: tuple[str, ...] = ()  # if there are several
    from_end: int = 0  # all bad cells lie within so many rows of the end
    from_start: int = 0
    n_rows: int = 0  # of the table
    has_level_like_a_gap: bool = False  # such as NA beside EU

    @property
    def holds_numbers(self) -> bool:
        """It has measurements, which no advice may throw away with the words among them."""
        return self.mostly_numbers or self.n_distinct_numbers > max(
            _FEW_CODES, 2 * self.n_distinct_words
        )

    @property
    def looks_categorical(self) -> bool:
        """It is mostly filled, with a few words that repeat."""
        few = self.n_distinct_words <= max(_FEW_CODES, min(_FEW_LEVELS, self.n_bad_cells / 2))
        return (
            few
            and not self.holds_numbers
            and self.n_distinct_words < self.n_bad_cells >= self.n_rows / 2
        )


@dataclass(frozen=True)
class GapFinding:
    """Missing values that the options do not allow."""

    row: int
    title: str
    infinite: bool
    rows: int  # that have any
    worst: str = ""  # the columns with most, and their shares
    word: str = ""  # one among a column's levels, such as NA, that was taken for a gap
    is_level: bool = False  # it looks like that column's levels


@dataclass(frozen=True)
class TableFindings:
    source: str
    rows: int
    bad_columns: Sequence[BadColumn] = ()
    blank_columns: Sequence[str] = ()  # wholly blank columns
    gaps: GapFinding | None = None
    has_header: bool = True
    allows_gaps: bool = False
    for_model: bool = False  # then no column can be left out
    can_fill: bool = True
    has_levels: bool = False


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
        given = [f"{flag} {shell_quoted_list(values)}" for flag, values in lists.items() if values]
        return " ".join(
            [*given, *(f"{flag} {value}".strip() for flag, value in self.others.items())]
        )


class TableError(FedkrError):
    """Those of several files can be told as one."""

    def __init__(self, findings: Sequence[TableFindings]) -> None:
        at_the_end = any(
            _could_be_footer(own, column) for own in findings for column in own.bad_columns
        )
        advises = ["--skip-footer"] if at_the_end else []
        super().__init__(_story(findings, True), shared=_story(findings, False), advises=advises)
        self.findings = findings

    def __reduce__(self) -> tuple[type, tuple[Sequence[TableFindings]]]:
        return type(self), (self.findings,)


def _story(all_findings: Sequence[TableFindings], quote: bool) -> str:
    """Without `quote`, no cell's content is in it."""
    mends, told, remarks = _Mends(), list[str](), dict[str, None]()
    seen: set[str] = set()
    for findings in all_findings:
        new = [column for column in findings.bad_columns if column.title not in seen]
        seen |= {column.title for column in new}
        told += _about_text(findings, new, quote)
        told += _about_gaps(findings, mends, "--missing" not in mends.others, quote)
        for column in findings.bad_columns:
            remarks |= dict.fromkeys(_mend_column(findings, column, mends, quote))
    if "--na" in mends.lists and not all(findings.allows_gaps for findings in all_findings):
        mends.others.setdefault("--missing", "drop")
    if mends.others.get("--missing") == "drop" and all_findings[0].can_fill:
        keep = "" if all_findings[0].for_model else "--missing keep goes by a row's known values, "
        remarks[
            f"{keep}--missing mean fills the gaps, and --missing drop leaves their rows out."
        ] = None
    ending = [f"To go on, add: {mends}"] if str(mends) else []
    return " ".join([*told, *remarks, *ending])


def _about_text(findings: TableFindings, columns: list[BadColumn], quote: bool) -> list[str]:
    if not columns:
        return []
    first, others = columns[0], [repr(column.title) for column in columns[1:]]
    if first.type_name:
        told = [f"{findings.source}, column {first.title!r} holds {first.type_name}, not numbers."]
    else:
        cell = f": {first.cell!r}" if quote else ""
        limit = first.has_limits and first.cell not in first.words
        what = "is a limit" if limit else "is text"
        told = [
            f"{cell_location(findings.source, first.row, first.title)}{cell} {what}, not a number."
        ]
        if first.units and not (first.words or limit):
            told = [f"{findings.source}, column {first.title!r} is not in one unit."]
    if others:
        told.append(f"The same goes for {format_list(others, 50)}.")
    return told


def _about_gaps(findings: TableFindings, mends: _Mends, first: bool, quote: bool) -> list[str]:
    told, gaps = [], findings.gaps
    if findings.blank_columns:
        names = format_list([repr(title) for title in findings.blank_columns], 50)
        told.append(f"{findings.source}, column {names} is wholly blank.")
        if not findings.for_model:
            mends.add("--exclude", *findings.blank_columns)
    if gaps:
        what = "is infinite (inf)" if gaps.infinite else "is blank or NaN"
        if gaps.word:
            what = f"holds {repr(gaps.word) if quote else 'a word'}, which is taken for a gap"
        count = f"{gaps.rows:,} of {findings.rows:,} rows have such gaps, most in {gaps.worst}"
        told += [f"{cell_location(findings.source, gaps.row, gaps.title)} {what}; {count}."] * first
        if gaps.word and not findings.for_model:
            told += ["--exact-levels reads it as a level."] * first
            if gaps.is_level:
                mends.others["--exact-levels"] = ""
                return told
        if 2 * gaps.rows > findings.rows and not findings.for_model:
            mends.others["--missing"] = "keep"
            told += ["For a strategy that can't keep gaps, --missing mean fills them."] * first
        mends.others.setdefault("--missing", "drop")
    return told


def _could_be_footer(findings: TableFindings, column: BadColumn) -> bool:
    return (
        bool(column.words)
        and column.mostly_numbers
        and column.from_end <= _FOOTER < findings.rows - _FOOTER
    )


def _starts_another_table(findings: TableFindings, column: BadColumn) -> bool:
    """Amid numbers, one row has a different word in each of several columns."""
    beside = [
        own
        for own in findings.bad_columns
        if own.mostly_numbers and own.from_start == column.from_start
    ]
    different = len({own.words[-1] for own in beside if own.words}) == len(beside) > 1
    return different and column in beside and column.from_start > 1 and column.n_bad_cells == 1


def _mend_column(
    findings: TableFindings, column: BadColumn, mends: _Mends, quote: bool
) -> list[str]:
    """Adds the likeliest mend, and returns what else might be meant."""
    footer = _could_be_footer(findings, column)
    # A footer is a sentence, or leaves the other cells of its row empty or wrong too.
    alone = (
        not findings.gaps and sum(other.row == column.row for other in findings.bad_columns) == 1
    )
    if footer and (not alone or " " in column.words[0]):
        lines = max(column.from_end, int(mends.others.get("--skip-footer", 0)))
        mends.others["--skip-footer"] = str(lines)
        return []
    if _starts_another_table(findings, column):
        return [f"Row {column.row} reads like another table's header. Put each in its own file."]
    remarks, top = [], column.from_start == 1 and not findings.has_header
    if column.holds_numbers and column.has_limits:
        mends.others["--censored"] = "half"
        remarks = [
            "--censored half reads <0.5 as 0.25, and --censored limit as 0.5; both read >90 as 90. "
            "Leaving such rows out would bias the column."
        ]
    if column.holds_numbers and column.units:
        named = format_list([unit or "none" for unit in column.units])
        units = f"the units {named}" if quote else "several units"
        return [*remarks, f"{column.title!r} has {units}. Convert it to one."]
    if column.holds_numbers and not column.words:
        return remarks
    if column.holds_numbers and column.n_distinct_words <= _MOST_CODES:
        if any(map(str.isdigit, "".join(column.words))) and not top:
            return [
                *remarks,
                "Correct the cells that stand for numbers, or name any code with --na.",
            ]
        # A code for all columns could be a level of another.
        scoped = findings.has_levels or any(
            other.looks_categorical for other in findings.bad_columns
        )
        prefix = f"{column.title}=" if scoped else ""
        mends.add("--na", *(prefix + word for word in (column.words if quote else ["CODE"])))
        if 2 * column.n_bad_cells > findings.rows and not (
            findings.for_model or findings.allows_gaps
        ):
            mends.others["--missing"] = "keep"
        cases = {
            "If that row is no data, pass --header yes or --skip-rows instead.": top,
            "If a word means too little to measure, write the limit in its place, as <0.5: "
            "leaving those rows out biases the column.": any(
                map(BELOW_LIMIT_PATTERN.fullmatch, column.words)
            ),
            "For a footer, pass --skip-footer instead.": footer,
        }
        return remarks + [remark for remark, holds in cases.items() if holds]
    if column.mostly_numbers and not findings.for_model:
        return [f"Correct the cells of text in {column.title!r}, or leave it out with --exclude."]
    if findings.for_model:
        return ["The model needs numbers there, so correct the file."]
    if column.looks_categorical:
        mends.add("--categorical", column.title)
        mends.others |= {"--exact-levels": ""} if column.has_level_like_a_gap else {}
        return ["--categorical clusters on a column's levels; --exclude or --label leaves it out."]
    mends.add("--exclude", column.title)
    return ["If a column holds categories, name it with --categorical instead."] * (
        not column.type_name
    )


class EmptyFileError(FedkrError):
    """Among several sites, it is one with no rows."""


@dataclass(frozen=True)
class SheetFindings:
    """What the checks know of a table that was read from a sheet."""

    row_numbers: Array
    bad_columns: Sequence[BadColumn] = ()
    gap_words: Mapping[int, str] = field(default_factory=dict)  # as `GapFinding.word`, by column
    summary_words: Mapping[int, str] = field(default_factory=dict)  # such as Total, by row
