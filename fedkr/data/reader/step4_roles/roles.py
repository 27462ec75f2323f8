"""Step 4, roles: which columns are clustered, and which are labels, sites and groups."""

import re
from collections import Counter
from dataclasses import dataclass, field

import pyarrow.compute as pc

from fedkr.data.names import column_key, find_columns, require_columns, split_option_list
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.errors import FedkrError, format_list
from fedkr.settings import ReadSettings
from fedkr.storage.schema import Schema

_INDEX_NAME = re.compile(r"|index|level_0|rownames|unnamed:0(\.\d+)?|__index_level_\d+__|\.\.\.1")


@dataclass(frozen=True)
class ColumnRoles:
    """Each is a column's index in the sheet."""

    features: list[int]
    categorical: set[int] = field(default_factory=set)  # among the features and the described
    blank: list[int] = field(default_factory=list)  # unnamed and empty, and so left out
    label: int | None = None
    group: int | None = None
    site: int | None = None
    described: dict[int, str] = field(default_factory=dict)  # with the name that --describe gives
    person: int | None = None


def find_roles(sheet: Sheet, reading: ReadContext) -> ColumnRoles:
    settings, schema = reading.settings, reading.model_schema
    if schema is None:
        roles = _chosen(sheet, settings)
        roles = (
            _narrowed(sheet, roles, reading.run_settings, settings.keeps_gaps)
            if reading.run_settings
            else roles
        )
    elif schema.keeps_gaps and schema.columns and sheet.names:
        roles = _those_present(sheet, schema)
    else:
        features = _models_columns(sheet, schema, reading)
        if len(features) != schema.width:
            raise FedkrError(
                f"{sheet.source} has {len(features)} features, but the model has {schema.width}. "
                "Give the columns that it was fitted on, or choose them with --features."
            )
        roles = ColumnRoles(features, {features[at] for at in schema.levels})
    keys = [column_key(sheet.title(at)) for at in roles.features]
    titles = [column_key(sheet.title(at)) for at in range(len(sheet.columns))] if schema else keys
    counts = Counter(titles)
    for at, key in zip(roles.features, keys, strict=True):
        if counts[key] > 1:
            raise FedkrError(
                f"{sheet.source} has two columns named {sheet.title(at)!r}. Rename one of them."
            )
    return roles


def _those_present(sheet: Sheet, schema: Schema) -> ColumnRoles:
    """For a model that takes a column which a file lacks for a gap."""
    titles = list(map(sheet.title, range(len(sheet.columns))))
    found = find_columns(schema.column_titles, titles)
    if max(found) < 0:
        require_columns(schema.column_titles, titles, sheet.source)  # which raises
    if lacking := [
        repr(title) for title, at in zip(schema.column_titles, found, strict=True) if at < 0
    ]:
        sheet.notes.append(f"there is no column {format_list(lacking)}, which counts as a gap.")
    return ColumnRoles([at for at in found if at >= 0], {found[at] for at in schema.levels} - {-1})


def _required(sheet: Sheet, settings: ReadSettings, option: str) -> list[int]:
    """The columns that the option lists. Where gaps are kept, other sites may have one alone."""
    names = _names(sheet, getattr(settings, option))
    lacking = [name for name in names if settings.keeps_gaps and sheet.find_column(name) is None]
    if option == "features" and lacking == names:
        lacking = []
    if lacking:
        sheet.notes.append(
            f"there is no column {format_list(list(map(repr, lacking)))} for --{option}."
        )
    return [sheet.require_column(name, f"--{option}") for name in names if name not in lacking]


def _chosen(sheet: Sheet, settings: ReadSettings) -> ColumnRoles:
    label, group, site, person = (
        sheet.require_column(name, f"--{role}") if (name := getattr(settings, role)) else None
        for role in ("label", "group", "site", "person")
    )
    _required(sheet, settings, "describe")
    places = {sheet.find_column(name): name for name in _names(sheet, settings.describe)}
    described = {at: name for at, name in places.items() if at is not None and at != label}
    left_out = {label, group, site, person, *described}
    for name in _names(sheet, settings.exclude):
        if (found := sheet.find_column(name)) is None:  # another site may have it
            sheet.notes.append(f"there is no column {name!r} to exclude.")
        left_out.add(found)
    categorical = _required(sheet, settings, "categorical")
    blank = []
    if settings.features:
        named = _required(sheet, settings, "features")
        chosen = list(dict.fromkeys(named + categorical))
    else:
        chosen = [at for at in range(len(sheet.columns)) if at not in left_out]
        blank = [
            at for at in chosen if not (sheet.names and sheet.names[at]) and sheet.is_blank(at)
        ]
        chosen = sorted(set(chosen) - set(blank))
        may_go = (
            len(chosen) > 1 and chosen[0] not in categorical and not settings.also_reads("index")
        )
        if may_go and _is_index(sheet, chosen[0], blank):
            sheet.notes.append(
                "the first column holds an index or row names, and is left out; see --also-read."
            )
            left_out.add(chosen[0])
    features = [at for at in chosen if at not in left_out]
    levelled = set(categorical) & {*features, *described}
    return ColumnRoles(features, levelled, blank, label, group, site, described, person)


def _narrowed(sheet: Sheet, own: ColumnRoles, wishes: ReadSettings, may_lack: bool) -> ColumnRoles:
    """By the columns' places, since one column has many spellings."""
    offered, roles = set(own.features), {}
    left_out = {sheet.find_column(name) for name in _names(sheet, wishes.exclude)}
    for role in ("label", "group"):
        name, chosen = getattr(wishes, role), getattr(own, role)
        left_out.add(wished := sheet.find_column(name) if name else None)
        roles[role] = wished if chosen is None and wished in offered else chosen
        if name and (wished is None or wished != roles[role]):
            sheet.notes.append(
                f"the run's --{role} {name!r} is not offered here, so it is not used."
            )
    described = {}
    for name in _names(sheet, wishes.describe):
        left_out.add(wished := sheet.find_column(name))
        if wished is None or wished not in {*offered, *own.described, roles["label"]}:
            sheet.notes.append(f"the run's --describe {name!r} is not offered, and is a gap here.")
        elif wished != roles["label"]:
            described[wished] = name
    named = {name: sheet.find_column(name) for name in _names(sheet, wishes.features)}
    beyond = [repr(name) for name, at in named.items() if at not in offered]
    if beyond and may_lack and len(beyond) < len(named):
        sheet.notes.append(
            f"the run's column {format_list(beyond)} is not offered, and is a gap here."
        )
    elif beyond:
        raise FedkrError(
            f"The run asks for the column {format_list(beyond)}, which {sheet.source} does not offer. "
            "Offer it, or ask the server to leave it out."
        )
    words = [sheet.find_column(name) for name in _names(sheet, wishes.categorical)]
    wanted = dict.fromkeys([*named.values(), *words] if named else own.features)
    features = [at for at in wanted if at is not None and at in offered - left_out]
    categorical = {at for at in (*features, *described) if at in own.categorical or at in words}
    label, group = roles["label"], roles["group"]
    return ColumnRoles(
        features, categorical, own.blank, label, group, own.site, described, own.person
    )


def _models_columns(sheet: Sheet, schema: Schema, reading: ReadContext) -> list[int]:
    """By name where both have names, and otherwise by the options or by position."""
    settings, hints, width = reading.settings, reading.model_settings, len(sheet.columns)
    if schema.columns is not None and sheet.names:
        return require_columns(schema.columns, list(map(sheet.title, range(width))), sheet.source)
    choices = ("features", "exclude", "label", "site", "group", "describe", "person")
    chose, told = (any(getattr(own, name) for name in choices) for own in (hints, settings))
    as_fitted = schema.columns is None and not told and max(schema.column_positions) <= width
    found = _chosen(sheet, settings)
    if as_fitted and (
        len(found.features) != schema.width or hints.features or found.blank and not sheet.names
    ):
        spare = set(found.features) - {place - 1 for place in schema.column_positions}
        if chose or not spare:
            return [place - 1 for place in schema.column_positions]
    return found.features


def _names(sheet: Sheet, text: str | None) -> list[str]:
    """A list with commas. Neighbours that together name a column are one name."""
    words, names = split_option_list(text), []
    while words:
        spans = range(min(len(words), 8), 1, -1)
        known = (
            n for n in spans if sheet.names and sheet.find_column(",".join(words[:n])) is not None
        )
        length = next(known, 1)
        names.append(",".join(words[:length]))
        words = words[length:]
    return names


def _is_index(sheet: Sheet, at: int, blank: list[int]) -> bool:
    """The first column, under a blank name or pandas' own, with row names or whole numbers."""
    if not (sheet.names or sheet.has_row_names) or at > len(
        [place for place in blank if place < at]
    ):
        return False
    if (
        sheet.has_row_names
        or not sheet.names
        or not _INDEX_NAME.fullmatch(key := column_key(sheet.names[at]))
    ):
        return sheet.has_row_names
    values = pc.utf8_trim_whitespace(sheet.column_text(at))
    if pc.any(pc.match_substring_regex(values, r"^-?\d*[.,]\d*[1-9]\d*$")).as_py():
        return False
    if key != "index":
        return True
    distinct = pc.count_distinct(values).as_py() == len(values)
    return bool(distinct and pc.all(pc.utf8_is_decimal(values)).as_py())  # or a measure
