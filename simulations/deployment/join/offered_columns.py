"""Which of a site's columns a run may use. The run can narrow the site's choice, never widen it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.data.names import RARE_LEVEL
from fedkr.data.reader.driver import read_file
from fedkr.data.table import Table
from fedkr.options import Config
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.declaring import OptionTrait, config_keys_with

# With any other, such as --skip-rows, a run could turn a row into the names of the columns.
_VALUES = (*config_keys_with(OptionTrait.VALUE_PARSING, ReadSettings), "decimal")
COLUMN_OPTION_KEYS = config_keys_with(OptionTrait.NAMES_COLUMNS, ReadSettings)


def site_read_settings(given: Config, run: ReadSettings) -> ReadSettings:
    """`given` holds the reader's options that the site's own user gave."""
    wished = run.reading_options()
    return ReadSettings.from_config({key: wished[key] for key in _VALUES if key in wished} | given)


def requested_columns(run: ReadSettings) -> ReadSettings | None:
    wished = {
        key: value for key, value in run.reading_options().items() if key in COLUMN_OPTION_KEYS
    }
    return ReadSettings.from_config(wished) if wished else None


def read_offered_table(path: Path, own: ReadSettings, run: ReadSettings, floor: int) -> Table:
    table = read_file(path, own, requested_columns(run))
    if table.y is None or own.label or not run.label:
        return table
    # The run has picked the label, and may have picked a column of names.
    _, index, counts = np.unique(table.y, return_inverse=True, return_counts=True)
    labels = table.y.astype(str)
    return replace(table, y=np.where((counts[index] < floor) & (labels != ""), RARE_LEVEL, labels))


def min_named_class_size(run: Settings, floor: int) -> int:
    """Under --epsilon no class leaves by name, and no row may change another's class."""
    return 1 if run.epsilon else floor
