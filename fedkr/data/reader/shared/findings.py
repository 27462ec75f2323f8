"""Record all that is wrong with a table, and report it in one error with the options that fix it.

Step 5 finds the `BadColumn`s, and step 6 adds the gaps and raises a `TableError`. Its message has
three parts: the problems, then hints, and last the options to add to the command.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from fedkr.core.model import Array
from fedkr.data.cell_syntax import BELOW_LIMIT_PATTERN
from fedkr.data.reader.shared.wording import cell_location, shell_quoted_list
from fedkr.errors import FedkrError, format_list

# These limits choose only which advice an error gives. None of them changes what is read.

# A column with more distinct words than this is not offered to --categorical.
_MAX_SUGGESTED_LEVELS = 30
# So few distinct values may be codes or levels, however short the column is.
_FEW_DISTINCT_VALUES = 3
# At most so many distinct words among a column's numbers are offered to --na.
_MAX_SUGGESTED_CODES = 10
# Words within so many rows of the end may be a footer.
_MAX_FOOTER_ROWS = 3
# An error lists so many columns, and only counts the rest.
_MAX_LISTED_COLUMNS = 50


@dataclass(frozen=True)
class BadColumn:
    """A bad column should hold numbers, but holds text or another type."""

    title: str
    type_name: str = ""  # the type, where the file has types
    row: int = 0  # the row number of the first bad cell
    cell: str = ""  # what that cell holds
    words: tuple[str, ...] = ()  # the first few that are no quantities
    n_distinct_words: int = 0
    n_bad_cells: int = 0  # that hold a word
    mostly_numbers: bool = False
    n_distinct_numbers: int = 0
    has_limits: bool = False  # such as <0.5
    units: tuple[str, ...] = ()  # if there are several
    from_end: int = 0  # all its words lie within so many rows of the end
    from_start: int = 0  # and within so many of the start
    n_rows: int = 0  # of the table
    has_level_like_a_gap: bool = False  # such as NA beside EU

    @property
    def holds_numbers(self) -> bool:
        """Say whether it has measurements, which no advice may throw away with its words."""
        max_codes = max(_FEW_DISTINCT_VALUES, 2 * self.n_distinct_words)
        return self.mostly_numbers or self.n_distinct_numbers > max_codes

    @property
    def looks_categorical(self) -> bool:
        """Say whether it is mostly filled, with a few words that repeat."""
        max_levels = max(_FEW_DISTINCT_VALUES, min(_MAX_SUGGESTED_LEVELS, self.n_bad_cells / 2))
        has_few_words = self.n_distinct_words <= max_levels
        words_repeat = self.n_distinct_words < self.n_bad_cells
        is_mostly_words = self.n_bad_cells >= self.n_rows / 2
        return has_few_words and words_repeat and is_mostly_words and not self.holds_numbers


@dataclass(frozen=True)
class SheetFindings:
    """Sheet findings are what step 6 needs to know of the sheet that a table was read from."""

    row_numbers: Array  # of shape (n_rows,), as the user's editor counts them
    bad_columns: Sequence[BadColumn] = ()
    gap_words: Mapping[int, str] = field(default_factory=dict)  # as `GapFinding.word`, by feature
    summary_words: Mapping[int, str] = field(default_factory=dict)  # such as Total, by row


@dataclass(frozen=True)
class GapFinding:
    """A gap finding describes missing values that the options do not allow, by the first one."""

    row: int  # the row number of the first gap
    title: str  # of its column
    is_infinite: bool
    n_rows: int  # that have any gap
    worst_columns: str = ""  # those with most gaps, and their shares
    word: str = ""  # one among that column's levels, such as NA, that was taken for a gap
    is_level: bool = False  # the word looks like that column's levels


@dataclass(frozen=True)
class TableFindings:
    """Table findings are all the faults of one table, and the facts that the advice depends on."""

    source: str
    n_rows: int
    bad_columns: Sequence[BadColumn] = ()
    blank_columns: Sequence[str] = ()  # the titles of wholly blank columns
    gaps: GapFinding | None = None
    has_header: bool = True
    allows_gaps: bool = False  # --missing says what to do with them
    for_model: bool = False  # then no column can be left out
    can_fill: bool = True  # --missing mean may be offered
    has_levels: bool = False


class EmptyFileError(FedkrError):
    """A file has nothing to read. Among several sites, it counts as one with no rows."""


class TableError(FedkrError):
    """One or more tables have faults, and this error reports all of them at once."""

    def __init__(self, findings: Sequence[TableFindings]) -> None:
        advises = ["--skip-footer"] if any(map(_may_have_footer, findings)) else []
        super().__init__(
            _error_message(findings, quote_cells=True),
            shared=_error_message(findings, quote_cells=False),
            advises=advises,
        )
        self.findings = findings

    def __reduce__(self) -> tuple[type, tuple[Sequence[TableFindings]]]:
        return type(self), (self.findings,)


def looks_like_a_level(word: str, levels: Iterable[str]) -> bool:
    """Say whether a word for a gap could be a level, as NA is among other codes of two capitals."""
    forms = {(len(level), level.isupper()) for level in levels}
    return word.isalpha() and forms == {(len(word), True)}


@dataclass
class _SuggestedOptions:
    """The suggested options are gathered fault by fault, and end the error's message."""

    # By flag, the values of a list option. They are keys, to keep their order and drop repeats.
    lists: dict[str, dict[str, None]] = field(default_factory=dict)
    # By flag, the value of any other option, or empty text for a switch.
    values: dict[str, str] = field(default_factory=dict)

    def add_to_list(self, flag: str, *items: str) -> None:
        self.lists.setdefault(flag, {}).update(dict.fromkeys(items))

    def __str__(self) -> str:
        excluded = self.lists.get("--exclude", {})
        options = []
        for flag, listed in self.lists.items():
            items = list(listed)
            if flag == "--categorical":
                items = [title for title in items if title not in excluded]
            if items:
                options.append(f"{flag} {shell_quoted_list(items)}")

        for flag, value in self.values.items():
            options.append(f"{flag} {value}".strip())
        return " ".join(options)


def _error_message(all_findings: Sequence[TableFindings], quote_cells: bool) -> str:
    """Write a `TableError`'s message. Without `quote_cells`, no cell's content is in it."""
    problems: list[str] = []
    hints: list[str] = []
    options = _SuggestedOptions()
    reported_titles: set[str] = set()

    for findings in all_findings:
        unreported = [bad for bad in findings.bad_columns if bad.title not in reported_titles]
        reported_titles |= {bad.title for bad in unreported}
        problems += _report_bad_columns(findings, unreported, quote_cells)
        problems += _report_blank_columns(findings, options)

        # Gaps go unmentioned once an earlier table has called for --missing.
        is_first_with_gaps = "--missing" not in options.values
        gap_problems = _report_gaps(findings, options, quote_cells)
        if is_first_with_gaps:
            problems += gap_problems

        for column in findings.bad_columns:
            hints += _advise_on_column(findings, column, options, quote_cells)

    if "--na" in options.lists and not all(findings.allows_gaps for findings in all_findings):
        options.values.setdefault("--missing", "drop")
    if options.values.get("--missing") == "drop" and all_findings[0].can_fill:
        keep = "" if all_findings[0].for_model else "--missing keep goes by a row's known values, "
        hints.append(
            f"{keep}--missing mean fills the gaps, and --missing drop leaves their rows out."
        )

    sentences = [*problems, *dict.fromkeys(hints)]
    if str(options):
        sentences.append(f"To go on, add: {options}")
    return " ".join(sentences)


def _report_bad_columns(
    findings: TableFindings, columns: list[BadColumn], quote_cells: bool
) -> list[str]:
    """Say what is wrong with the first of these columns, and name the others."""
    if not columns:
        return []

    first, *others = columns
    is_limit = first.has_limits and first.cell not in first.words
    if first.type_name:
        problem = f"{findings.source}, column {first.title!r} holds {first.type_name}, not numbers."
    elif first.units and not (first.words or is_limit):
        problem = f"{findings.source}, column {first.title!r} is not in one unit."
    else:
        location = cell_location(findings.source, first.row, first.title)
        cell = f": {first.cell!r}" if quote_cells else ""
        fault = "is a limit" if is_limit else "is text"
        problem = f"{location}{cell} {fault}, not a number."

    if not others:
        return [problem]
    titles = format_list([repr(column.title) for column in others], _MAX_LISTED_COLUMNS)
    return [problem, f"The same goes for {titles}."]


def _report_blank_columns(findings: TableFindings, options: _SuggestedOptions) -> list[str]:
    """Name the wholly blank columns, and add them to --exclude where they may be left out."""
    if not findings.blank_columns:
        return []

    if not findings.for_model:
        options.add_to_list("--exclude", *findings.blank_columns)
    titles = format_list([repr(title) for title in findings.blank_columns], _MAX_LISTED_COLUMNS)
    return [f"{findings.source}, column {titles} is wholly blank."]


def _report_gaps(
    findings: TableFindings, options: _SuggestedOptions, quote_cells: bool
) -> list[str]:
    """Say where the gaps are, and add the option that allows them."""
    gaps = findings.gaps
    if gaps is None:
        return []

    if gaps.word:
        word = repr(gaps.word) if quote_cells else "a word"
        fault = f"holds {word}, which is taken for a gap"
    elif gaps.is_infinite:
        fault = "is infinite (inf)"
    else:
        fault = "is blank or NaN"
    location = cell_location(findings.source, gaps.row, gaps.title)
    count = f"{gaps.n_rows:,} of {findings.n_rows:,} rows have such gaps"
    sentences = [f"{location} {fault}; {count}, most in {gaps.worst_columns}."]

    if gaps.word and not findings.for_model:
        sentences.append("--exact-levels reads it as a level.")
        if gaps.is_level:
            options.values["--exact-levels"] = ""
            return sentences

    if 2 * gaps.n_rows > findings.n_rows and not findings.for_model:
        options.values["--missing"] = "keep"
        sentences.append("For a strategy that can't keep gaps, --missing mean fills them.")
    options.values.setdefault("--missing", "drop")
    return sentences


def _advise_on_column(
    findings: TableFindings, column: BadColumn, options: _SuggestedOptions, quote_cells: bool
) -> list[str]:
    """Add the likeliest fix for a bad column to `options`, and hint at what else might be meant."""
    if _is_likely_footer(findings, column):
        n_footer_rows = max(column.from_end, int(options.values.get("--skip-footer", 0)))
        options.values["--skip-footer"] = str(n_footer_rows)
        return []
    if _starts_another_table(findings, column):
        return [f"Row {column.row} reads like another table's header. Put each in its own file."]

    if column.holds_numbers:
        limit_hints = _advise_on_limits(column, options)
        if column.units:
            listed = format_list([unit or "none" for unit in column.units])
            units = f"the units {listed}" if quote_cells else "several units"
            return [*limit_hints, f"{column.title!r} has {units}. Convert it to one."]
        if not column.words:
            return limit_hints
        if column.n_distinct_words <= _MAX_SUGGESTED_CODES:
            return limit_hints + _advise_on_codes(findings, column, options, quote_cells)

    return _advise_on_text(findings, column, options)


def _advise_on_limits(column: BadColumn, options: _SuggestedOptions) -> list[str]:
    """Advise on cells such as <0.5, if the column has any."""
    if not column.has_limits:
        return []

    options.values["--censored"] = "half"
    return [
        "--censored half reads <0.5 as 0.25, and --censored limit as 0.5; both read >90 as 90. "
        "Leaving such rows out would bias the column."
    ]


def _advise_on_codes(
    findings: TableFindings, column: BadColumn, options: _SuggestedOptions, quote_cells: bool
) -> list[str]:
    """Advise on a few words among numbers, which are likeliest to be codes for a gap."""
    may_be_header = column.from_start == 1 and not findings.has_header
    has_digits = any(map(str.isdigit, "".join(column.words)))
    if has_digits and not may_be_header:
        return ["Correct the cells that stand for numbers, or name any code with --na."]

    # A code for all columns could be a level of another.
    has_levels = findings.has_levels or any(bad.looks_categorical for bad in findings.bad_columns)
    prefix = f"{column.title}=" if has_levels else ""
    codes = column.words if quote_cells else ["CODE"]
    options.add_to_list("--na", *(prefix + code for code in codes))

    is_mostly_gaps = 2 * column.n_bad_cells > findings.n_rows
    if is_mostly_gaps and not (findings.for_model or findings.allows_gaps):
        options.values["--missing"] = "keep"

    hints = []
    if may_be_header:
        hints.append("If that row is no data, pass --header yes or --skip-rows instead.")
    if any(map(BELOW_LIMIT_PATTERN.fullmatch, column.words)):
        hints.append(
            "If a word means too little to measure, write the limit in its place, as <0.5: "
            "leaving those rows out biases the column."
        )
    if _could_be_footer(findings, column):
        hints.append("For a footer, pass --skip-footer instead.")
    return hints


def _advise_on_text(
    findings: TableFindings, column: BadColumn, options: _SuggestedOptions
) -> list[str]:
    """Advise on a column of another type, or with more text than codes for a gap can explain."""
    if findings.for_model:
        return ["The model needs numbers there, so correct the file."]
    if column.mostly_numbers:
        return [f"Correct the cells of text in {column.title!r}, or leave it out with --exclude."]

    if column.looks_categorical:
        options.add_to_list("--categorical", column.title)
        if column.has_level_like_a_gap:
            options.values["--exact-levels"] = ""
        return ["--categorical clusters on a column's levels; --exclude or --label leaves it out."]

    options.add_to_list("--exclude", column.title)
    if column.type_name:
        return []
    return ["If a column holds categories, name it with --categorical instead."]


def _may_have_footer(findings: TableFindings) -> bool:
    return any(_could_be_footer(findings, column) for column in findings.bad_columns)


def _could_be_footer(findings: TableFindings, column: BadColumn) -> bool:
    """Say whether a column of numbers has words in its last few rows alone."""
    is_at_end = column.from_end <= _MAX_FOOTER_ROWS
    has_rows_above = findings.n_rows > 2 * _MAX_FOOTER_ROWS
    return bool(column.words) and column.mostly_numbers and is_at_end and has_rows_above


def _is_likely_footer(findings: TableFindings, column: BadColumn) -> bool:
    """Say whether words at a column's end are a footer rather than a code for a gap.

    A footer is a sentence, or leaves the other cells of its row empty or wrong too.
    """
    if not _could_be_footer(findings, column):
        return False

    bad_in_row = [bad for bad in findings.bad_columns if bad.row == column.row]
    is_only_fault = not findings.gaps and len(bad_in_row) == 1
    is_sentence = " " in column.words[0]
    return is_sentence or not is_only_fault


def _starts_another_table(findings: TableFindings, column: BadColumn) -> bool:
    """Say whether, amid numbers, one row has a different word in each of several columns."""
    in_same_row = [
        bad
        for bad in findings.bad_columns
        if bad.mostly_numbers and bad.from_start == column.from_start
    ]
    last_words = {bad.words[-1] for bad in in_same_row if bad.words}
    words_differ = len(in_same_row) > 1 and len(last_words) == len(in_same_row)
    is_one_later_row = column.from_start > 1 and column.n_bad_cells == 1
    return words_differ and is_one_later_row and column in in_same_row
