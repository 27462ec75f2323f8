"""TODO37"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fedkr.data.cell_syntax import MISSING_WORDS
from fedkr.data.names import split_option_list
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema


@dataclass(frozen=True)
class SourceFile:
    name: str  # as the user knows it
    path: Path  # of its bytes, unpacked
    suffix: str
    temporary: bool = False  # an unpacked copy, which is deleted after the reading


@dataclass(frozen=True)
class ReadContext:
    settings: ReadSettings = field(default_factory=ReadSettings)
    model_schema: Schema | None = None  # a model's; then the columns are not the user's to choose
    # How the model's own data was read. Each option is used only where this file bears it out.
    model_settings: ReadSettings = field(default_factory=ReadSettings)
    # A run's choice of columns, which counts only among those that `settings` leave.
    run_settings: ReadSettings | None = None
    checks_summary_rows: bool = True  # rows that sum up the others

    @cached_property
    def missing_words(self) -> tuple[str, ...]:
        """Those of --na, in lower case, whichever column they are for."""
        codes = [code.lower() for code in split_option_list(self.settings.na)]
        return (*codes, *(code.partition("=")[2].strip() for code in codes if "=" in code))

    @property
    def options_name_columns(self) -> bool:
        """Whether an option needs an array's columns one by one."""
        own = self.settings
        roles = own.label, own.site, own.group, own.features, own.exclude, own.categorical
        return bool(any(roles) or own.describe or own.person or own.na or self.run_settings)

    @property
    def exact_levels(self) -> bool:
        return self.model_schema.exact_levels if self.model_schema else self.settings.exact_levels

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in MISSING_WORDS or cell.lower() in self.missing_words

    @cached_property
    def expected_names(self) -> list[str]:
        """Names that the header must hold, if it is the right line."""
        if self.model_schema is not None:
            return list(self.model_schema.columns or ())
        own = self.settings
        lists = (own.features, own.exclude, own.categorical, own.describe)
        names = [
            own.label,
            own.site,
            own.group,
            own.person,
            *(n for text in lists for n in split_option_list(text)),
        ]
        return [name for name in names if name and not name.isdecimal()]
