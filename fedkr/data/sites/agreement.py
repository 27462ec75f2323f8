"""Bring the sites' columns, units and levels into one schema, before round 1."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from fedkr.data.cell_syntax import SHARE_DIVISORS
from fedkr.data.names import (
    column_key,
    commonest_spelling,
    find_columns,
    level_key,
    merged_spelling_notes,
    require_columns,
)
from fedkr.data.table import natural_sort_key
from fedkr.errors import FedkrError, FedkrWarning, format_list
from fedkr.limits import MAX_LEVELS
from fedkr.notes import note
from fedkr.storage.schema import Schema

# Each site's name and its schema.
SiteSchemas = Sequence[tuple[str, Schema]]
# For one column: the rows of each spelling, by the key of the level that it spells.
_ColumnSpellings = dict[str, Counter[str]]

_CODING_HINT = "Check that the sites code it alike, or the clusters will follow the sites."


def agree_on_schema(sites: SiteSchemas, missing: str) -> Schema:
    """Return the columns, units and levels that all the sites will use. `missing` is --missing."""
    agreed = agree_on_columns(sites, missing)

    units = {}
    if unit_by_key := common_units(sites):
        for column, key in enumerate(map(column_key, agreed.column_titles)):
            if key in unit_by_key:
                units[column] = unit_by_key[key]
    return _with_levels(replace(agreed, units=units), sites)


def agree_on_columns(sites: SiteSchemas, missing: str) -> Schema:
    """Return the columns that all the sites will use, and refuse a site that can't give them.

    The widest site leads, and one with names for its columns comes before any without.
    """
    widest_name, widest = max(sites, key=lambda site: (site[1].columns is not None, site[1].width))
    agreed = Schema(widest.width, widest.columns, widest.positions)
    if widest.columns is None and len({schema.column_positions for _, schema in sites}) > 1:
        agreed = _agree_by_position(sites, missing) or replace(agreed, positions=None)
    if missing == "keep" and all(schema.columns for _, schema in sites):
        agreed = _union_of_columns(sites, widest)
    agreed = replace(agreed.with_preparation(widest.preparation), keeps_gaps=missing == "keep")

    for name, schema in sites:
        check_site_columns(name, schema, widest_name, agreed)
    return agreed


def common_units(sites: SiteSchemas) -> dict[str, str]:
    """Return each column's unit, by the column's key.

    Two units for one column are an error, and a share such as % beside bare numbers gets a note.
    """
    # Each column's unit, and the first site that has it.
    first_seen: dict[str, tuple[str, str]] = {}
    for name, schema in sites:
        for column, unit in schema.units.items():
            title = schema.column_titles[column]
            first_unit, first_site = first_seen.setdefault(column_key(title), (unit, name))
            if first_unit != unit:
                raise FedkrError(
                    f"Column {title!r} is in {first_unit} in {first_site}, but in {unit} in "
                    f"{name}. Convert it to one unit."
                )

    _warn_about_bare_shares(sites, first_seen)
    return {key: unit for key, (unit, _) in first_seen.items()}


def check_site_columns(name: str, schema: Schema, other_name: str, agreed: Schema) -> None:
    """Raise a FedkrError unless a site's `schema` can give the `agreed` columns.

    `name` is the site's, and `other_name` says in the message whose columns the agreed ones are.
    """
    if agreed.handwriting and (schema.width, schema.columns) != (agreed.width, agreed.columns):
        raise FedkrError(
            f"The images of site {name} differ from those of {other_name} in their size, or in the "
            "names or order of their columns. Save them alike."
        )

    if agreed.columns is not None:
        if schema.columns is None:
            raise FedkrError(
                f"Site {name} has no column names, but {other_name} has. Give every file a header."
            )
        if schema.columns != agreed.columns:
            keys = set(map(column_key, schema.columns))
            if agreed.keeps_gaps and keys <= set(map(column_key, agreed.columns)):
                return
            lacking = [repr(title) for title in agreed.columns if column_key(title) not in keys]
            if lacking:
                raise FedkrError(
                    f"Site {name} has no column {format_list(lacking)}, which {other_name} has. "
                    "Add or rename it there, leave it out everywhere with --exclude, or pass "
                    "--missing keep."
                )

    if schema.width != agreed.width and not _lacks_only_blanks(schema, agreed.column_positions):
        raise FedkrError(
            f"Site {name} has {schema.width} features, but {other_name} has {agreed.width}. "
            "Give every site the same columns."
        )


def site_column_indices(schema: Schema, agreed: Schema, source: str) -> list[int]:
    """Return each agreed column's index in a site's `schema`, or -1 if it is blank or lacking.

    `source` names the site in the error, where a named column may not be lacking.
    """
    if schema.columns is not None and agreed.columns is not None:
        if agreed.keeps_gaps:
            return find_columns(agreed.columns, schema.columns)
        return require_columns(agreed.columns, schema.columns, source)
    if schema.width == agreed.width:
        return list(range(schema.width))
    index_by_position = {position: index for index, position in enumerate(schema.column_positions)}
    return [index_by_position.get(position, -1) for position in agreed.column_positions]


def warn_about_levels(
    agreed: Schema, sites: SiteSchemas, warning_class: type[FedkrWarning] = FedkrWarning
) -> None:
    """Say which spellings were merged between sites, and which sites seem to code otherwise."""
    spellings_by_site = {name: _count_spellings(agreed, [(name, schema)]) for name, schema in sites}
    # Masks hide which site has which level, so all of them come as one site.
    is_masked = list(spellings_by_site) == ["all"]

    for column, spellings in _count_spellings(agreed, sites).items():
        title = agreed.column_titles[column]
        for message in merged_spelling_notes(title, spellings.values()):
            note(f"Between the sites, {message}", warning_class)

        keys_by_site = {
            name: set(by_column[column]) for name, by_column in spellings_by_site.items()
        }
        groups = _link_sites_by_levels(keys_by_site)
        n_numbers = sum(key.isdecimal() for key in spellings)
        n_words = sum(key.isalpha() for key in spellings)
        if len(groups) > 1:
            descriptions = [_describe_linked_sites(group, spellings) for group in groups]
            listed = "; ".join(descriptions[:4])
            note(
                f"These sites share no level of {title!r}: {listed}. {_CODING_HINT}", warning_class
            )
        elif is_masked and min(n_numbers, n_words) > 1:
            listed = format_list(agreed.levels[column])
            note(f"The levels of {title!r} mix codes and words: {listed}. {_CODING_HINT}")


def _agree_by_position(sites: SiteSchemas, missing: str) -> Schema | None:
    """Agree on the columns of files without names, where they differ by their empty columns.

    Those count as missing values. The result is None if no site leaves another's column empty.
    """
    positions = sorted({position for _, schema in sites for position in schema.column_positions})
    for name, schema in sites:
        blank = sorted(set(positions) & set(schema.blank_positions))
        if blank and missing not in ("keep", "mean"):
            listed = ",".join(map(str, blank))
            raise FedkrError(
                f"Column {listed} is wholly blank at site {name}, but not at every site. Pass "
                f"--missing keep, --missing mean to fill it in, or --exclude {listed} to leave it "
                "out everywhere."
            )
    if not any(set(positions) & set(schema.blank_positions) for _, schema in sites):
        return None

    for name, schema in sites:
        if lacking := set(positions) - {*schema.column_positions, *schema.blank_positions}:
            raise FedkrError(
                f"Site {name} has no column {min(lacking)}. Give every site the same columns."
            )
    skips_none = positions[-1] == len(positions)
    return Schema(len(positions), positions=None if skips_none else tuple(positions))


def _union_of_columns(sites: SiteSchemas, widest: Schema) -> Schema:
    """Return the columns that any site has, with a note on who lacks which."""
    schemas = [schema for _, schema in sites]
    title_by_key: dict[str, str] = {}
    for schema in (widest, *schemas):
        title_by_key |= {
            column_key(title): title
            for title in schema.column_titles
            if column_key(title) not in title_by_key
        }

    keys_by_site = [set(map(column_key, schema.column_titles)) for schema in schemas]
    n_sites_by_key = Counter(key for keys in keys_by_site for key in keys)
    for (name, _), keys in zip(sites, keys_by_site, strict=True):
        if len(sites) > 1 and all(n_sites_by_key[key] == 1 for key in keys):
            raise FedkrError(f"Site {name} shares no column with the others. Name them alike.")

    phrases = []
    for (name, _), keys in zip(sites, keys_by_site, strict=True):
        if len(keys) < len(title_by_key):
            lacking = [repr(title) for key, title in title_by_key.items() if key not in keys]
            phrases.append(f"{name} has no {format_list(lacking, 12)}")
    # Where a site's schema keeps gaps already, this has been said.
    if phrases and not any(schema.keeps_gaps for schema in schemas):
        note(f"A column that a site lacks is a gap there: {'; '.join(phrases[:8])}.")
    return Schema(len(title_by_key), tuple(title_by_key.values()))


def _lacks_only_blanks(schema: Schema, positions: Sequence[int]) -> bool:
    """Return whether a file without names has just these `positions`, but for some empty ones."""
    if schema.columns is not None:
        return False
    filled = set(schema.column_positions)
    return filled <= set(positions) <= filled | set(schema.blank_positions)


def _warn_about_bare_shares(sites: SiteSchemas, first_seen: Mapping[str, tuple[str, str]]) -> None:
    """Note, once for each column, that one site has it in % or ‰ and another as bare numbers."""
    shares = {
        key: (unit, site) for key, (unit, site) in first_seen.items() if unit in SHARE_DIVISORS
    }
    if not shares:
        return
    for name, schema in sites:
        for column, title in enumerate(schema.column_titles):
            if column not in schema.units and column_key(title) in shares:
                unit, first_site = shares.pop(column_key(title))
                note(
                    f"Column {title!r} is in {unit} in {first_site}, but has bare numbers in "
                    f"{name}. Those must be shares, such as 0.12 for 12%."
                )


def _with_levels(agreed: Schema, sites: SiteSchemas) -> Schema:
    """Add every level that some site has disclosed, in the spelling that most rows use."""
    if not any(schema.levels for _, schema in sites):
        return agreed
    agreed = replace(agreed, exact_levels=any(schema.exact_levels for _, schema in sites))
    indices_by_site = [site_column_indices(schema, agreed, name) for name, schema in sites]

    levels = {}
    level_counts = {}
    for column, spellings in sorted(_count_spellings(agreed, sites).items()):
        title = agreed.column_titles[column]
        for (name, schema), indices in zip(sites, indices_by_site, strict=True):
            if indices[column] >= 0 and indices[column] not in schema.levels:
                raise FedkrError(
                    f"Site {name} does not read {title!r} as --categorical, and others do."
                )
        if not 0 < len(spellings) <= MAX_LEVELS:
            raise FedkrError(
                f"Column {title!r} has {len(spellings):,} levels that may be used, and needs from "
                f"1 to {MAX_LEVELS}. Merge some of its levels, or leave it out with --exclude."
            )

        ordered = [spellings[key] for key in sorted(spellings, key=natural_sort_key)]
        levels[column] = tuple(map(commonest_spelling, ordered))
        level_counts[column] = tuple(rows_by_spelling.total() for rows_by_spelling in ordered)
    return replace(agreed, levels=levels, level_counts=level_counts)


def _count_spellings(agreed: Schema, sites: SiteSchemas) -> dict[int, _ColumnSpellings]:
    """Count the rows of each spelling, by agreed column and level."""
    by_column: dict[int, _ColumnSpellings] = defaultdict(lambda: defaultdict(Counter))
    for name, schema in sites:
        if not schema.levels:
            continue
        for column, site_index in enumerate(site_column_indices(schema, agreed, name)):
            if site_index not in schema.levels:
                continue
            # This lists the column even if the site has disclosed none of its levels.
            spellings = by_column[column]
            counts = schema.level_counts.get(site_index, ())
            for level, n_rows in zip(schema.levels[site_index], counts, strict=False):
                spellings[level_key(level, agreed.exact_levels)][level] += n_rows
    return by_column


class _LinkedSites(NamedTuple):
    """These sites are linked, directly or through one another, by levels that they share."""

    names: list[str]
    level_keys: set[str]


def _link_sites_by_levels(keys_by_site: Mapping[str, set[str]]) -> list[_LinkedSites]:
    """Group the sites so that no two groups share a level. A site without levels is in none."""
    groups: list[_LinkedSites] = []
    for name, keys in keys_by_site.items():
        if not keys:
            continue
        linked = [group for group in groups if group.level_keys & keys]
        groups = [group for group in groups if not group.level_keys & keys]
        linked_names = [other for group in linked for other in group.names]
        all_keys = keys.union(*(group.level_keys for group in linked))
        groups.append(_LinkedSites([*linked_names, name], all_keys))
    return groups


def _describe_linked_sites(group: _LinkedSites, spellings: _ColumnSpellings) -> str:
    levels = [commonest_spelling(spellings[key]) for key in sorted(group.level_keys)]
    return f"{format_list(group.names, 3)} ({format_list(levels, 4)})"
