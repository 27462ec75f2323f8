"""Sites agree on one schema before round 1."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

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

SiteSchemas = Sequence[tuple[str, Schema]]


def agree_on_schema(sites: SiteSchemas, missing: str) -> Schema:
    agreed, units = agree_on_columns(sites, missing), common_units(sites)
    keys = enumerate(map(column_key, agreed.column_titles) if units else ())
    agreed = replace(agreed, units={at: units[key] for at, key in keys if key in units})
    return _with_levels(agreed, sites)


def common_units(sites: SiteSchemas) -> dict[str, str]:
    """By the column's key. Two units are an error, and a share beside bare numbers gets a note."""
    seen: dict[str, tuple[str, str]] = {}
    for name, own in sites:
        for at, unit in own.units.items():
            other, first = seen.setdefault(column_key(own.column_titles[at]), (unit, name))
            if other != unit:
                raise FedkrError(
                    f"Column {own.column_titles[at]!r} is in {other} in {first}, but in {unit} in {name}. "
                    "Convert it to one unit."
                )
    shares = {key: found for key, found in seen.items() if found[0] in SHARE_DIVISORS}
    for name, own in sites if shares else ():
        for at, title in enumerate(own.column_titles):
            if at not in own.units and (found := shares.pop(column_key(title), None)):
                note(
                    f"Column {title!r} is in {found[0]} in {found[1]}, but has bare numbers in "
                    f"{name}. Those must be shares, such as 0.12 for 12%."
                )
    return {key: unit for key, (unit, _) in seen.items()}


def agree_on_columns(sites: SiteSchemas, missing: str) -> Schema:
    first, model = max(sites, key=lambda site: (site[1].columns is not None, site[1].width))
    agreed = Schema(model.width, model.columns, model.positions)
    if model.columns is None and len({own.column_positions for _, own in sites}) > 1:
        agreed = _by_position(sites, missing) or replace(agreed, positions=None)
    if missing == "keep" and all(own.columns for _, own in sites):
        agreed = _all_columns(sites, model)
    agreed = replace(agreed.with_preparation(model.preparation), keeps_gaps=missing == "keep")
    for name, own in sites:
        check_site_columns(name, own, first, agreed)
    return agreed


def _all_columns(sites: SiteSchemas, widest: Schema) -> Schema:
    """Those that any site has, with a note on who lacks which."""
    names: dict[str, str] = {}
    for own in (widest, *(own for _, own in sites)):
        names |= {
            column_key(title): title
            for title in own.column_titles
            if column_key(title) not in names
        }
    keys = [set(map(column_key, own.column_titles)) for _, own in sites]
    holders = Counter(key for own in keys for key in own)
    for (name, _), held in zip(sites, keys, strict=True):
        if len(sites) > 1 and all(holders[key] == 1 for key in held):
            raise FedkrError(f"Site {name} shares no column with the others. Name them alike.")
    lacking = [
        f"{name} has no {format_list([repr(names[key]) for key in names if key not in own], 12)}"
        for (name, _), own in zip(sites, keys, strict=True)
        if len(own) < len(names)
    ]
    if lacking and not any(own.keeps_gaps for _, own in sites):  # or it has been said
        note(f"A column that a site lacks is a gap there: {'; '.join(lacking[:8])}.")
    return Schema(len(names), tuple(names.values()))


def check_site_columns(name: str, own: Schema, other: str, agreed: Schema) -> None:
    if agreed.handwriting and (own.width, own.columns) != (agreed.width, agreed.columns):
        raise FedkrError(
            f"The images of site {name} differ from those of {other} in their size, or in the "
            "names or order of their columns. Save them alike."
        )
    if agreed.columns is not None and own.columns is None:
        raise FedkrError(
            f"Site {name} has no column names, but {other} has. Give every file a header."
        )
    if agreed.columns is not None and own.columns is not None and own.columns != agreed.columns:
        keys = set(map(column_key, own.columns))
        if agreed.keeps_gaps and keys <= set(map(column_key, agreed.columns)):
            return
        if lacking := [repr(c) for c in agreed.columns if column_key(c) not in keys]:
            raise FedkrError(
                f"Site {name} has no column {format_list(lacking)}, which {other} has. Add or "
                "rename it there, leave it out everywhere with --exclude, or pass --missing keep."
            )
    if own.width != agreed.width and not _lacks_only_blanks(own, agreed.column_positions):
        raise FedkrError(
            f"Site {name} has {own.width} features, but {other} has {agreed.width}. "
            "Give every site the same columns."
        )


def _lacks_only_blanks(own: Schema, places: Sequence[int]) -> bool:
    return own.columns is None and set(own.column_positions) <= set(places) <= {
        *own.column_positions,
        *own.blank_positions,
    }


def _by_position(sites: SiteSchemas, missing: str) -> Schema | None:
    """Where files without names differ by their empty columns, those count as missing values."""
    places = sorted({place for _, own in sites for place in own.column_positions})
    for name, own in sites:
        if (gaps := sorted(set(places) & set(own.blank_positions))) and missing not in (
            "keep",
            "mean",
        ):
            listed = ",".join(map(str, gaps))
            raise FedkrError(
                f"Column {listed} is wholly blank at site {name}, but not at every site. Pass "
                f"--missing keep, --missing mean to fill it in, or --exclude {listed} to leave it "
                "out everywhere."
            )
    if not any(set(places) & set(own.blank_positions) for _, own in sites):
        return None
    for name, own in sites:
        for place in sorted(set(places) - {*own.column_positions, *own.blank_positions}):
            raise FedkrError(
                f"Site {name} has no column {place}. Give every site the same columns."
            )
    return Schema(len(places), positions=None if places[-1] == len(places) else tuple(places))


def site_column_indices(own: Schema, agreed: Schema, who: str) -> list[int]:
    """Where each agreed column is among a site's own; -1 if it is blank or lacking there."""
    if own.columns is not None and agreed.columns is not None:
        if agreed.keeps_gaps:
            return find_columns(agreed.columns, own.columns)
        return require_columns(agreed.columns, own.columns, who)
    if own.width == agreed.width:
        return list(range(own.width))
    at = {place: index for index, place in enumerate(own.column_positions)}
    return [at.get(place, -1) for place in agreed.column_positions]


def _with_levels(agreed: Schema, sites: SiteSchemas) -> Schema:
    """Every level that some site has disclosed, in the spelling that most rows use."""
    if not any(own.levels for _, own in sites):
        return agreed
    agreed = replace(agreed, exact_levels=any(own.exact_levels for _, own in sites))
    orders, spellings = (
        [site_column_indices(own, agreed, name) for name, own in sites],
        _spellings(agreed, sites),
    )
    levels, counts = {}, {}
    for at, found in sorted(spellings.items()):
        title = agreed.column_titles[at]
        for (name, own), columns in zip(sites, orders, strict=True):
            if columns[at] >= 0 and columns[at] not in own.levels:
                raise FedkrError(
                    f"Site {name} does not read {title!r} as --categorical, and others do."
                )
        if not 0 < len(found) <= MAX_LEVELS:
            raise FedkrError(
                f"Column {title!r} has {len(found):,} levels that may be used, and needs from 1 to "
                f"{MAX_LEVELS}. Merge some of its levels, or leave it out with --exclude."
            )
        ranked = [found[key] for key in sorted(found, key=natural_sort_key)]
        levels[at] = tuple(map(commonest_spelling, ranked))
        counts[at] = tuple(each.total() for each in ranked)
    return replace(agreed, levels=levels, level_counts=counts)


def _spellings(agreed: Schema, sites: SiteSchemas) -> dict[int, dict[str, Counter[str]]]:
    """The rows of each spelling, by agreed column and level."""
    spellings: dict[int, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for name, own in sites:
        for at, index in enumerate(site_column_indices(own, agreed, name) if own.levels else ()):
            if index in own.levels:
                found = spellings[at]
                for level, rows in zip(
                    own.levels[index], own.level_counts.get(index, ()), strict=False
                ):
                    found[level_key(level, agreed.exact_levels)][level] += rows
    return spellings


def warn_about_levels(
    agreed: Schema, sites: SiteSchemas, kind: type[FedkrWarning] = FedkrWarning
) -> None:
    """Say which spellings were merged between sites, and which sites seem to code otherwise."""
    each = {name: _spellings(agreed, [(name, own)]) for name, own in sites}
    for at, found in _spellings(agreed, sites).items():
        title = agreed.column_titles[at]
        for remark in merged_spelling_notes(title, found.values()):
            note(f"Between the sites, {remark}", kind)
        groups: list[tuple[list[str], set[str]]] = []  # sites that shared levels link, and those
        for name, keys in ((name, set(own[at])) for name, own in each.items() if own[at]):
            linked = [group for group in groups if group[1] & keys]
            groups = [group for group in groups if not group[1] & keys]
            names = [other for group in linked for other in group[0]]
            groups.append(([*names, name], keys.union(*(group[1] for group in linked))))
        coded, worded = (sum(map(test, found)) for test in (str.isdecimal, str.isalpha))
        mend = "Check that the sites code it alike, or the clusters will follow the sites."
        if len(groups) > 1:
            spelt = [[commonest_spelling(found[key]) for key in sorted(keys)] for _, keys in groups]
            pairs = zip(groups, spelt, strict=True)
            told = [f"{format_list(names, 3)} ({format_list(own, 4)})" for (names, _), own in pairs]
            note(f"These sites share no level of {title!r}: {'; '.join(told[:4])}. {mend}", kind)
        elif [*each] == ["all"] and min(coded, worded) > 1:  # masks hide which site has which
            note(
                f"The levels of {title!r} mix codes and words: {format_list(agreed.levels[at])}. {mend}"
            )
