"""A `SourceFile` tells the reader's steps what to read, and a `ReadContext` tells them how."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fedkr.data.cell_syntax import MISSING_WORDS
from fedkr.data.names import split_option_list
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema


@dataclass(frozen=True)
class SourceFile:
    """A source file is what step 1 hands to step 2: bytes that are ready to be read."""

    name: str  # as the user knows it
    path: Path  # of its bytes, unpacked
    suffix: str  # of the unpacked file, in lower case
    is_temporary: bool = False  # an unpacked copy, which is deleted after the reading


@dataclass(frozen=True)
class ReadContext:
    """A read context holds the user's options, and what a fitted model or a run expects."""

    settings: ReadSettings = field(default_factory=ReadSettings)
    # Set where the rows are for a fitted model. The columns are then not the user's to choose.
    model_schema: Schema | None = None
    # How the model's own data was read. Each option is used only where this file bears it out.
    model_settings: ReadSettings = field(default_factory=ReadSettings)
    # A run's choice of columns, which counts only among those that `settings` leave.
    run_settings: ReadSettings | None = None
    # Whether to look for rows that sum up the others.
    checks_summary_rows: bool = True

    @cached_property
    def na_codes(self) -> tuple[str, ...]:
        """Return the codes of --na in lower case, whichever column they are for."""
        entries = [entry.lower() for entry in split_option_list(self.settings.na)]
        codes_for_one_column = [
            entry.partition("=")[2].strip() for entry in entries if "=" in entry
        ]
        return (*entries, *codes_for_one_column)

    def is_missing(self, cell: str) -> bool:
        """Say whether a cell holds a usual word for a gap, or any code of --na."""
        return cell.lower() in MISSING_WORDS or cell.lower() in self.na_codes

    @property
    def options_name_columns(self) -> bool:
        """Say whether some option needs an array's columns one by one."""
        settings = self.settings
        column_options = (
            settings.label,
            settings.site,
            settings.group,
            settings.features,
            settings.exclude,
            settings.categorical,
            settings.describe,
            settings.person,
            settings.na,
        )
        return any(column_options) or self.run_settings is not None

    @property
    def exact_levels(self) -> bool:
        """Say whether --exact-levels holds. A model's schema overrules the settings."""
        return self.model_schema.exact_levels if self.model_schema else self.settings.exact_levels

    @cached_property
    def expected_names(self) -> list[str]:
        """Return the names by which the header can be told from other lines.

        They are a model's columns, or else those that the options give by name and not by position.
        """
        if self.model_schema is not None:
            return list(self.model_schema.columns or ())

        settings = self.settings
        names = [settings.label, settings.site, settings.group, settings.person]
        for listed in settings.features, settings.exclude, settings.categorical, settings.describe:
            names += split_option_list(listed)
        return [name for name in names if name and not name.isdecimal()]
