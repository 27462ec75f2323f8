"""Decide which of a sheet's columns are clustered, and which are labels, sites and groups.

The user's options decide, unless the rows are for a fitted model, whose schema then does. At a
real site, the run may narrow the site's choice.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import pyarrow.compute as pc

from fedkr.data.names import column_key, find_columns, require_columns, split_option_list
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.errors import FedkrError, format_list
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema

# The names under which an index is exported, as `column_key` writes them. The first is blank.
_INDEX_NAME_PATTERN = re.compile(
    r"|index|level_0|rownames|unnamed:0(\.\d+)?|__index_level_\d+__|\.\.\.1"
)

# For Arrow's engine: a number with a fraction that is not zero.
_FRACTION_PATTERN = r"^-?\d*[.,]\d*[1-9]\d*$"

# A name with commas, given without quotes, is found if it has at most so many parts. Each further
# part costs a search of the columns for every name in a list.
_MAX_NAME_PARTS = 8


@dataclass(frozen=True)
class ColumnRoles:
    """Column roles say what each column is for. Each column is given by its index in the sheet."""

    features: list[int]  # in the order in which they are clustered
    categorical: set[int] = field(default_factory=set)  # among the features and the described
    blank: list[int] = field(default_factory=list)  # unnamed and empty, and so left out
    label: int | None = None
    group: int | None = None
    site: int | None = None
    described: dict[int, str] = field(default_factory=dict)  # with the name that --describe gives
    person: int | None = None


def find_roles(sheet: Sheet, context: ReadContext) -> ColumnRoles:
    """Give each column its role, and add notes to the sheet on what is lacking or left out."""
    settings = context.settings
    schema = context.model_schema
    if schema is None:
        roles = _roles_from_options(sheet, settings)
        if context.run_settings:
            roles = _narrow_to_run(sheet, roles, context.run_settings, settings.keeps_gaps)
    elif schema.keeps_gaps and schema.columns and sheet.names:
        roles = _roles_for_model_with_gaps(sheet, schema)
    else:
        roles = _roles_for_model(sheet, schema, context)

    _refuse_repeated_names(sheet, roles.features, for_model=schema is not None)
    return roles


def _refuse_repeated_names(sheet: Sheet, features: list[int], for_model: bool) -> None:
    """Raise an error if a feature has another's name, or for a model, any other column's."""
    feature_keys = [column_key(sheet.title(index)) for index in features]
    counts = Counter(map(column_key, sheet.titles()) if for_model else feature_keys)
    for index, key in zip(features, feature_keys, strict=True):
        if counts[key] > 1:
            raise FedkrError(
                f"{sheet.source} has two columns named {sheet.title(index)!r}. Rename one of them."
            )


# By the user's options


def _roles_from_options(sheet: Sheet, settings: ReadSettings) -> ColumnRoles:
    """Give the roles that the options name. By default, every other column is a feature."""
    label = _single_column(sheet, settings.label, "--label")
    group = _single_column(sheet, settings.group, "--group")
    site = _single_column(sheet, settings.site, "--site")
    person = _single_column(sheet, settings.person, "--person")
    described = _described_columns(sheet, settings, label)
    left_out = {label, group, site, person, *described, *_excluded_columns(sheet, settings)}
    categorical = _listed_columns(sheet, settings, "categorical")

    if settings.features:
        candidates = dict.fromkeys(_listed_columns(sheet, settings, "features") + categorical)
        features = [index for index in candidates if index not in left_out]
        blank = []
    else:
        remaining = [index for index in range(len(sheet.columns)) if index not in left_out]
        blank = [index for index in remaining if _is_unnamed_and_blank(sheet, index)]
        features = sorted(set(remaining) - set(blank))

        may_drop_first = len(features) > 1 and features[0] not in categorical
        looks_for_index = may_drop_first and not settings.also_reads("index")
        if looks_for_index and _is_exported_index(sheet, features[0], blank):
            sheet.notes.append(
                "the first column holds an index or row names, and is left out; see --also-read."
            )
            features = features[1:]

    return ColumnRoles(
        features,
        categorical=set(categorical) & {*features, *described},
        blank=blank,
        label=label,
        group=group,
        site=site,
        described=described,
        person=person,
    )


def _single_column(sheet: Sheet, name: str | None, flag: str) -> int | None:
    """Return the column that an option names, which must be there, or None if it names none."""
    return sheet.require_column(name, flag) if name else None


def _listed_columns(sheet: Sheet, settings: ReadSettings, option: str) -> list[int]:
    """Return the columns that an option lists, which must be there.

    Where gaps are kept, only other sites may have one. It then gets a note instead of an error,
    unless no feature would be left.
    """
    names = _split_names(sheet, getattr(settings, option))
    lacking = []
    if settings.keeps_gaps:
        lacking = [name for name in names if sheet.find_column(name) is None]
    if option == "features" and lacking == names:
        lacking = []

    if lacking:
        quoted = format_list([repr(name) for name in lacking])
        sheet.notes.append(f"there is no column {quoted} for --{option}.")
    return [sheet.require_column(name, f"--{option}") for name in names if name not in lacking]


def _described_columns(sheet: Sheet, settings: ReadSettings, label: int | None) -> dict[int, str]:
    """Return the columns of --describe, other than the label, each with the name given there."""
    _listed_columns(sheet, settings, "describe")  # for its errors and notes

    described = {}
    for name in _split_names(sheet, settings.describe):
        index = sheet.find_column(name)
        if index is not None and index != label:
            described[index] = name
    return described


def _excluded_columns(sheet: Sheet, settings: ReadSettings) -> list[int]:
    """Return the columns of --exclude. A lacking one gets a note, as another site may have it."""
    excluded = []
    for name in _split_names(sheet, settings.exclude):
        index = sheet.find_column(name)
        if index is None:
            sheet.notes.append(f"there is no column {name!r} to exclude.")
        else:
            excluded.append(index)
    return excluded


def _split_names(sheet: Sheet, option_value: str | None) -> list[str]:
    """Split a list at its commas, but keep together the neighbours that name one column."""
    parts = split_option_list(option_value)
    names = []
    while parts:
        n_parts = _n_parts_of_first_name(sheet, parts)
        names.append(",".join(parts[:n_parts]))
        parts = parts[n_parts:]
    return names


def _n_parts_of_first_name(sheet: Sheet, parts: list[str]) -> int:
    """Return the most leading parts that name a column when joined by commas, or else 1."""
    if sheet.names:
        for n_parts in range(min(len(parts), _MAX_NAME_PARTS), 1, -1):
            if sheet.find_column(",".join(parts[:n_parts])) is not None:
                return n_parts
    return 1


def _is_unnamed_and_blank(sheet: Sheet, index: int) -> bool:
    has_name = sheet.names and sheet.names[index]
    return not has_name and sheet.is_blank(index)


def _is_exported_index(sheet: Sheet, index: int, blank: list[int]) -> bool:
    """Say whether a column holds an index or row names, and no measurements.

    It must be the first but for `blank` ones, under a blank name or one such as pandas gives.
    """
    blank_before = [other for other in blank if other < index]
    if index > len(blank_before):
        return False
    if sheet.has_row_names:
        return True
    if not sheet.names:
        return False

    key = column_key(sheet.names[index])
    if not _INDEX_NAME_PATTERN.fullmatch(key):
        return False
    cells = pc.utf8_trim_whitespace(sheet.column_text(index))
    if pc.any(pc.match_substring_regex(cells, _FRACTION_PATTERN)).as_py():
        return False
    if key != "index":
        return True

    # A column called "index" may be a measure, unless it has distinct whole numbers.
    are_distinct = pc.count_distinct(cells).as_py() == len(cells)
    return bool(are_distinct and pc.all(pc.utf8_is_decimal(cells)).as_py())


# By a run's choice among the columns that a site offers


def _narrow_to_run(
    sheet: Sheet, site_roles: ColumnRoles, run_settings: ReadSettings, keeps_gaps: bool
) -> ColumnRoles:
    """Apply a run's options, which can choose only among the columns that the site offers.

    Columns are compared by index, since one column has many spellings.
    """
    offered = set(site_roles.features)
    label = _run_role(sheet, run_settings.label, "--label", site_roles.label, offered)
    group = _run_role(sheet, run_settings.group, "--group", site_roles.group, offered)

    described_names = _split_names(sheet, run_settings.describe)
    describable = {*offered, *site_roles.described, label}
    described = {}
    for name in described_names:
        index = sheet.find_column(name)
        if index is None or index not in describable:
            sheet.notes.append(f"the run's --describe {name!r} is not offered, and is a gap here.")
        elif index != label:
            described[index] = name

    named_features = _run_features(sheet, run_settings, offered, keeps_gaps)
    named_categorical = [
        sheet.find_column(name) for name in _split_names(sheet, run_settings.categorical)
    ]
    candidates = [*named_features, *named_categorical] if named_features else site_roles.features

    excluded_names = _split_names(sheet, run_settings.exclude)
    unclustered_names = [*excluded_names, run_settings.label, run_settings.group, *described_names]
    allowed = offered - {sheet.find_column(name) for name in unclustered_names if name}
    features = [
        index for index in dict.fromkeys(candidates) if index is not None and index in allowed
    ]

    categorical = {
        index
        for index in (*features, *described)
        if index in site_roles.categorical or index in named_categorical
    }
    return replace(
        site_roles,
        features=features,
        categorical=categorical,
        label=label,
        group=group,
        described=described,
    )


def _run_role(
    sheet: Sheet, name: str | None, flag: str, site_choice: int | None, offered: set[int]
) -> int | None:
    """Return the column for --label or --group: the site's, or else the run's if it is offered."""
    if not name:
        return site_choice

    run_choice = sheet.find_column(name)
    chosen = run_choice if site_choice is None and run_choice in offered else site_choice
    if run_choice is None or run_choice != chosen:
        sheet.notes.append(f"the run's {flag} {name!r} is not offered here, so it is not used.")
    return chosen


def _run_features(
    sheet: Sheet, run_settings: ReadSettings, offered: set[int], keeps_gaps: bool
) -> list[int | None]:
    """Return the columns of the run's --features, with None for one that the sheet lacks.

    One that is not offered is an error, unless gaps are kept and another is offered.
    """
    names = _split_names(sheet, run_settings.features)
    index_by_name = {name: sheet.find_column(name) for name in names}
    withheld = [repr(name) for name, index in index_by_name.items() if index not in offered]

    if withheld and keeps_gaps and len(withheld) < len(index_by_name):
        sheet.notes.append(
            f"the run's column {format_list(withheld)} is not offered, and is a gap here."
        )
    elif withheld:
        raise FedkrError(
            f"The run asks for the column {format_list(withheld)}, which {sheet.source} does not "
            "offer. Offer it, or ask the server to leave it out."
        )
    return list(index_by_name.values())


# By a fitted model's schema


def _roles_for_model_with_gaps(sheet: Sheet, schema: Schema) -> ColumnRoles:
    """Find those columns of a model that the file has, since it takes the others for gaps."""
    titles = sheet.titles()
    indices = find_columns(schema.column_titles, titles)  # -1 for one that is lacking
    if max(indices) < 0:
        require_columns(schema.column_titles, titles, sheet.source)  # which raises

    lacking = [
        repr(title) for title, index in zip(schema.column_titles, indices, strict=True) if index < 0
    ]
    if lacking:
        sheet.notes.append(f"there is no column {format_list(lacking)}, which counts as a gap.")

    features = [index for index in indices if index >= 0]
    categorical = {indices[feature] for feature in schema.levels} - {-1}
    return ColumnRoles(features, categorical)


def _roles_for_model(sheet: Sheet, schema: Schema, context: ReadContext) -> ColumnRoles:
    """Find all of a model's columns, by name where both the model and the file have names."""
    if schema.columns is not None and sheet.names:
        features = require_columns(schema.columns, sheet.titles(), sheet.source)
    else:
        features = _model_features_without_names(sheet, schema, context)

    if len(features) != schema.width:
        raise FedkrError(
            f"{sheet.source} has {len(features)} features, but the model has {schema.width}. "
            "Give the columns that it was fitted on, or choose them with --features."
        )
    return ColumnRoles(features, {features[feature] for feature in schema.levels})


def _model_features_without_names(sheet: Sheet, schema: Schema, context: ReadContext) -> list[int]:
    """Find a model's columns by the options, or else at their positions in the fitted file."""
    roles = _roles_from_options(sheet, context.settings)
    if schema.columns is not None or _chooses_columns(context.settings):
        return roles.features
    if max(schema.column_positions) > len(sheet.columns):
        return roles.features

    # The file may hold the features alone, or be laid out as the fitted one was.
    has_other_width = len(roles.features) != schema.width
    has_blank_columns = roles.blank and not sheet.names
    if has_other_width or context.model_settings.features or has_blank_columns:
        fitted_indices = [position - 1 for position in schema.column_positions]
        has_spare_columns = not set(roles.features) <= set(fitted_indices)
        if _chooses_columns(context.model_settings) or not has_spare_columns:
            return fitted_indices
    return roles.features


def _chooses_columns(settings: ReadSettings) -> bool:
    """Say whether any option takes a column out of the features."""
    options = ("features", "exclude", "label", "site", "group", "describe", "person")
    return any(getattr(settings, option) for option in options)
