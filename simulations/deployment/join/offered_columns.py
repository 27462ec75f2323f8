"""Read the columns that a site offers. A run can narrow the site's choice, but never widen it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.data.names import RARE_LEVEL
from fedkr.data.reader.driver import read_file
from fedkr.data.table import Table
from fedkr.options import Config
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.declaring import OptionTrait, config_keys_with

# The reader's options that choose columns.
COLUMN_OPTION_KEYS = config_keys_with(OptionTrait.NAMES_COLUMNS, ReadSettings)
# The reader's options that say how a value is parsed, which a site takes from the run. With any
# other, such as --skip-rows, a run could turn a row into the names of the columns.
_VALUE_OPTION_KEYS = (*config_keys_with(OptionTrait.VALUE_PARSING, ReadSettings), "decimal")


def site_read_settings(site_options: Config, run: ReadSettings) -> ReadSettings:
    """Return how a site reads its file: as its user says, and else by the run's rules for values.

    `site_options` holds the reader's options that the site's own user gave.
    """
    run_options = run.reading_options()
    value_options = {key: run_options[key] for key in _VALUE_OPTION_KEYS if key in run_options}
    return ReadSettings.from_config(value_options | site_options)


def requested_columns(run: ReadSettings) -> ReadSettings | None:
    """Return just those of the run's settings that choose columns, or None if it has none."""
    column_options = {
        key: value for key, value in run.reading_options().items() if key in COLUMN_OPTION_KEYS
    }
    return ReadSettings.from_config(column_options) if column_options else None


def read_offered_table(
    path: Path, site_settings: ReadSettings, run: ReadSettings, min_class_size: int
) -> Table:
    """Read the columns that the run asks for, among those that the site offers.

    If the run has picked the label, the classes with fewer than `min_class_size` rows become one.
    """
    table = read_file(path, site_settings, requested_columns(run))
    if table.y is None or site_settings.label or not run.label:
        return table

    # The run has picked the label, and may have picked a column of names.
    _, row_classes, class_sizes = np.unique(table.y, return_inverse=True, return_counts=True)
    labels = table.y.astype(str)
    is_rare = (class_sizes[row_classes] < min_class_size) & (labels != "")
    return replace(table, y=np.where(is_rare, RARE_LEVEL, labels))


def min_named_class_size(run: Settings, min_cluster_size: int) -> int:
    """Return the fewest rows with which a class of the label keeps its name.

    Under --epsilon that is 1: no class leaves by name, and no row may change another's class.
    """
    return 1 if run.epsilon else min_cluster_size
