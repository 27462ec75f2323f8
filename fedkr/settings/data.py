"""Declare the options for reading data, and for splitting its rows among simulated clients."""

from dataclasses import dataclass, replace
from typing import Any, Self

from fedkr.errors import FedkrError
from fedkr.options import Config, Options, flag_name
from fedkr.settings.declaring import (
    OptionTrait,
    column_option,
    common_option,
    layout_option,
    privacy_option,
    split_option,
    study_option,
)

# How many clients share the rows where neither the files nor a column of sites decides it.
DEFAULT_CLIENTS = 10
# What --data takes in place of a path.
NAMED_DATASETS = ("digits", "femnist")
# The parts of a file that --also-read and --leave-out may name.
FILE_PART_CHOICES = {
    "also_read": ("index", "comments", "totals", "empty"),
    "leave_out": ("hidden", "totals"),
}

# What an option declares if its value is a list with commas.
_TEXT_LIST: dict[str, Any] = {"kind": str, "many": True}


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Options):
    """These options say how a data file is read, and which of its columns are clustered."""

    label: str | None = column_option(
        None,
        "the column of true classes, used only for scoring",
        kind=str,
        traits=OptionTrait.NAMES_COLUMNS,
    )
    site: str | None = column_option(
        None,
        "the column that says which client has each row",
        kind=str,
        traits=OptionTrait.SIMULATION_ONLY,
    )
    group: str | None = column_option(
        None,
        "the column of groups, each kept whole at one client",
        kind=str,
        traits=OptionTrait.NAMES_COLUMNS,
    )
    person: str | None = privacy_option(
        None,
        "the column of persons, all of whose rows --epsilon then protects as one",
        kind=str,
        traits=OptionTrait.YIELDS_TO_PLUG_IN,
    )
    features: str | None = column_option(
        None,
        "the columns to cluster, with commas (default: all others)",
        **_TEXT_LIST,
        traits=OptionTrait.NAMES_COLUMNS,
    )
    exclude: str | None = column_option(
        None, "columns to leave out, with commas", **_TEXT_LIST, traits=OptionTrait.NAMES_COLUMNS
    )
    describe: str | None = study_option(
        None,
        "columns that are not clustered, but shown for each cluster in the profile",
        **_TEXT_LIST,
        traits=OptionTrait.STUDY_ONLY | OptionTrait.NAMES_COLUMNS | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    categorical: str | None = column_option(
        None,
        "columns of words or codes, which become an indicator a level",
        **_TEXT_LIST,
        traits=OptionTrait.NAMES_COLUMNS,
    )
    na: str | None = column_option(
        None,
        "values that mean missing, with commas, such as -9,n.d.; COLUMN=CODE is for one column",
        **_TEXT_LIST,
        traits=OptionTrait.VALUE_PARSING,
    )
    censored: str = column_option(
        "error",
        "how to read <0.5 and >90: half gives 0.25 and 90, and limit gives 0.5 and 90",
        choices=("error", "half", "limit"),
        traits=OptionTrait.VALUE_PARSING | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    exact_levels: bool = column_option(
        False,
        "levels are as written: case counts, and NA is a level",
        traits=OptionTrait.VALUE_PARSING | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    transpose: bool = layout_option(
        False,
        "each column of the file is a row to cluster",
        traits=OptionTrait.FILE_LAYOUT | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    also_read: str | None = layout_option(
        None,
        f"what to read that is usually not: {', '.join(FILE_PART_CHOICES['also_read'])}",
        **_TEXT_LIST,
        traits=OptionTrait.FILE_LAYOUT | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    leave_out: str | None = layout_option(
        None,
        f"rows to leave out: {', '.join(FILE_PART_CHOICES['leave_out'])}",
        **_TEXT_LIST,
        traits=OptionTrait.FILE_LAYOUT | OptionTrait.YIELDS_TO_PLUG_IN,
    )
    header: str = layout_option(
        "auto",
        "whether the first line names the columns",
        choices=("auto", "yes", "no"),
        traits=OptionTrait.FILE_LAYOUT,
    )
    skip_rows: int = layout_option(
        0, "lines to skip at the top", low=0, traits=OptionTrait.FILE_LAYOUT
    )
    skip_footer: int = layout_option(
        0, "rows to skip at the bottom", low=0, traits=OptionTrait.FILE_LAYOUT
    )
    delimiter: str | None = layout_option(
        None,
        "a character, tab or space (default: detected)",
        kind=str,
        traits=OptionTrait.FILE_LAYOUT,
    )
    decimal: str = layout_option("auto", "the decimal mark", choices=("auto", "point", "comma"))
    encoding: str | None = layout_option(
        None, "such as cp1251 (default: detected)", kind=str, traits=OptionTrait.FILE_LAYOUT
    )
    sheet: str | None = layout_option(
        None, "the sheet of a workbook that has several", kind=str, traits=OptionTrait.FILE_LAYOUT
    )
    writers: int | None = split_option(
        None,
        "keep only this many writers (groups), a fixed random choice",
        kind=int,
        low=1,
        traits=OptionTrait.SIMULATION_ONLY | OptionTrait.NOT_FROM_THE_SERVER,
    )
    benchmark_writers: bool = split_option(
        False,
        "keep only the 100 FEMNIST writers on whom the manual's figures were measured",
        traits=(
            OptionTrait.SIMULATION_ONLY
            | OptionTrait.YIELDS_TO_PLUG_IN
            | OptionTrait.NOT_FROM_THE_SERVER
        ),
    )
    missing: str = column_option(
        "error",
        "what to do about blank, NaN and infinite values: stop, keep the gap, drop the row, or "
        "fill in the mean",
        choices=("error", "keep", "drop", "mean"),
        traits=OptionTrait.VALUE_PARSING,
    )
    drop_most: bool = column_option(
        False,
        "let --missing drop leave out over half of a file's rows",
        traits=OptionTrait.FILE_LAYOUT,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, choices in FILE_PART_CHOICES.items():
            if unknown := self._file_parts(name) - set(choices):
                raise FedkrError(
                    f"{flag_name(name)} has {min(unknown)!r}. Choose from {', '.join(choices)}."
                )
        if self.also_reads("totals") and self.leaves_out("totals"):
            raise FedkrError("--also-read and --leave-out both have totals. Choose one.")
        if self.writers and self.benchmark_writers:
            raise FedkrError("--writers and --benchmark-writers both choose writers. Give one.")

    @property
    def chooses_writers(self) -> bool:
        """Return whether only some of the writers are kept."""
        return bool(self.writers or self.benchmark_writers)

    def with_all_writers(self) -> Self:
        """Return a copy that keeps every writer."""
        return replace(self, writers=None, benchmark_writers=False)

    @property
    def keeps_gaps(self) -> bool:
        """Return whether a missing value stays missing in the fit."""
        return self.missing == "keep"

    @property
    def allows_gaps(self) -> bool:
        """Return whether a row with a gap is clustered, as it is or with the mean filled in."""
        return self.missing in ("keep", "mean")

    def also_reads(self, part: str) -> bool:
        """Return whether --also-read names this part of a file."""
        return part in self._file_parts("also_read")

    def leaves_out(self, part: str) -> bool:
        """Return whether --leave-out names this part of a file."""
        return part in self._file_parts("leave_out")

    def reading_options(self) -> Config:
        """Return the options for reading that differ from the defaults, for a model to remember.

        A subclass's further options are left out, and so is any choice of writers.
        """
        reading = ReadSettings.from_config(self.to_config())
        config = reading.with_all_writers().to_config()
        defaults = ReadSettings().to_config()
        return {key: value for key, value in config.items() if value != defaults[key]}

    def _file_parts(self, option_name: str) -> set[str]:
        """Return the words of --also-read or --leave-out, between commas or spaces."""
        text = getattr(self, option_name) or ""
        return set(text.replace(",", " ").split())


@dataclass(frozen=True, kw_only=True)
class DataSettings(ReadSettings):
    """These options name the data and the seed, besides how the data is read."""

    data: str = common_option(
        "digits",
        "digits, femnist, a file, or a folder with one file a client",
        traits=OptionTrait.MAY_CHANGE_ON_RESUME | OptionTrait.SIMULATION_ONLY,
    )
    seed: int = common_option(0, "fixes every random choice", low=0, high=2**32 - 1)


@dataclass(frozen=True, kw_only=True)
class PartitionSettings(DataSettings):
    """These options say how the rows are split among simulated clients."""

    clients: int | None = common_option(
        None,
        f"how many clients (default: one a file or site, otherwise {DEFAULT_CLIENTS})",
        kind=int,
        low=1,
        high=100_000,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    partition: str = split_option(
        "auto",
        "how to split the rows; auto keeps groups whole where there are any, and is iid otherwise",
        choices=("auto", "writer", "iid", "dirichlet"),
        traits=OptionTrait.SIMULATION_ONLY,
    )
    alpha: float = split_option(
        0.5,
        "Dirichlet concentration; lower is more skewed",
        low=0.001,
        traits=OptionTrait.SIMULATION_ONLY,
    )
