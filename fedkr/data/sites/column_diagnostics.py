"""Signs, in the columns' means and spreads, that a clustering is not the one that was wanted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, merge_moments, varying_columns
from fedkr.errors import format_list
from fedkr.storage.schema import Schema

_PIXELS = 64  # from here on, unnamed columns are taken to share one unit
_MOST_COLUMNS, _LEAST_ROWS = 1000, 5
_MANY = 0.2  # of a site's rows
_IF_A_GAP = "If that stands for a gap, name it with --na COLUMN=CODE."
_BY_CHANCE = 1e-6  # so likely at most is a column that is called constant at one site


@dataclass(frozen=True)
class ColumnDiagnostic:
    """A remark on a column, in parts, since its figures may not be published."""

    subject: str
    figures: str
    hint: str

    def __str__(self) -> str:
        return f"{self.subject}: {self.figures}. {self.hint}"

    @property
    def without_figures(self) -> str:
        return f"{self.subject}. {self.hint}"


def has_checkable_columns(schema: Schema) -> bool:
    if schema.handwriting:
        return False
    return schema.features <= _MOST_COLUMNS if schema.columns else schema.features < _PIXELS


def diagnose_dominant_column(
    moments: Array, columns: Sequence[str], rounded: bool = False
) -> Iterator[ColumnDiagnostic]:
    """`moments` are those of all the rows, as they are clustered.

    If they are `rounded` to one step, a column without spread may only be too small to show.
    """
    count, _, squares = moments
    spreads = np.sqrt(squares / np.maximum(count, 1)) * varying_columns(moments)
    order = np.argsort(-spreads)[: np.count_nonzero(spreads)]
    if not len(order) or len(spreads if rounded else order) < 2:
        return
    top, rest = spreads[order[0]], spreads[order[1:]]
    if not len(rest) or top > max(10 * np.median(rest), 3 * np.linalg.norm(rest)):
        others = (
            f"no other's is above {rest[0]:.3g}" if len(rest) else "the others' is lost beside it"
        )
        yield ColumnDiagnostic(
            f"Column {columns[order[0]]!r} decides the clusters almost alone",
            f"its spread is {top:.3g}, and {others}",
            "If the columns have different units, pass --scale standard.",
        )


def diagnose_unit_mismatch(
    moments: Mapping[str, Array], columns: Sequence[str]
) -> Iterator[ColumnDiagnostic]:
    """Other units move a column's mean and its spread together, or move one column alone.

    Sites that only hold other clusters do neither.
    """
    names = [name for name, own in moments.items() if own[0].max() >= _LEAST_ROWS]
    if len(names) < 2:
        return
    count, means, squares = np.stack([moments[name] for name in names], axis=1)
    spreads, known = np.sqrt(squares / np.maximum(count, 1)), count >= _LEAST_ROWS
    odd = _odd(means, spreads, known)
    for column in np.flatnonzero(odd.any(axis=0)).tolist():
        sites = np.flatnonzero(odd[:, column])
        others = np.setdiff1d(np.flatnonzero(known[:, column]), sites)
        if not len(others):
            continue
        own, usual = (
            _with_spread(np.median(means[who, column]), np.median(spreads[who, column]))
            for who in (sites[:1], others)
        )
        yield ColumnDiagnostic(
            f"Column {columns[column]!r} is far out of line at site "
            f"{format_list([names[at] for at in sites])}",
            f"about {own}, against {usual} at {format_list([names[at] for at in others], 3)}",
            "Check that the sites use the same units.",
        )


def _with_spread(mean: float, spread: float) -> str:
    """With more digits for a mean that is large beside its spread, as that of a time is."""
    digits = np.log10(abs(mean) / spread) + 1 if abs(mean) > spread > 0 else 0
    return f"{mean:.{int(np.clip(digits, 4, 15))}g} ± {spread:.3g}"


def diagnose_constant_columns(
    moments: Mapping[str, Array], columns: Sequence[str]
) -> Iterator[ColumnDiagnostic]:
    """Such a column was likely not measured there, and holds a code for a gap."""
    pooled = merge_moments(moments.values(), len(columns))
    for name, own in moments.items():
        rest = _others(own, pooled)
        for at in np.flatnonzero(_is_constant(own, rest)).tolist():
            yield ColumnDiagnostic(
                f"Column {columns[at]!r} is constant at site {name}",
                f"it is {own[1, at]:.4g} in all {own[0, at]:,.0f} rows, against about "
                f"{_spread(rest, at)} elsewhere",
                _IF_A_GAP,
            )


def compare_site_with_others(
    own: Array, pooled: Array, schema: Schema, scaling: Scaling
) -> Iterator[str]:
    """For a site's own user. Both are the scaled features' moments, and `pooled` include `own`."""
    own, rest = (
        np.stack([part[0], scaling.inverse_transform(part[1]), part[2] * scaling.scale**2])
        for part in (own, _others(own, pooled))
    )
    names, numeric = schema.feature_names, ~schema.is_indicator
    count, means, squares = np.stack([own, rest], axis=1)
    known = (count >= _LEAST_ROWS) & numeric
    constant = _is_constant(own, rest) & numeric
    odd = _odd(means, np.sqrt(squares / np.maximum(count, 1)), known).any(axis=0) & known.all(
        axis=0
    )
    for at in np.flatnonzero(constant).tolist():
        yield (
            f"Column {names[at]!r} is {own[1, at]:.4g} in all {own[0, at]:,.0f} rows here, against "
            f"about {_spread(rest, at)} at the other sites. {_IF_A_GAP}"
        )
    for at in np.flatnonzero(odd & ~constant)[:5]:
        yield (
            f"Column {names[at]!r} is about {_spread(own, at)} here, against {_spread(rest, at)} "
            "at the other sites. Check that the sites use the same units."
        )
    for column, levels in schema.levels.items():
        here, there = (part[1, schema.feature_columns == column] for part in (own, rest))
        alone = (here > 1e-9) & (there < 1e-9)
        if (
            count[:, schema.feature_columns == column].min() >= _LEAST_ROWS
            and here[alone].sum() >= _MANY
        ):
            yield (
                f"In {schema.column_titles[column]!r}, {here[alone].sum():.0%} of the rows here have "
                f"{format_list([repr(levels[at]) for at in np.flatnonzero(alone)])}, which no other "
                "site has. Check that the sites code it alike."
            )


def _others(own: Array, pooled: Array) -> Array:
    """The moments of the pooled values without a site's own."""
    count = np.maximum(pooled[0] - own[0], 0)
    mean = pooled[1] + (pooled[1] - own[1]) * own[0] / np.maximum(count, 1)
    between = (own[1] - mean) ** 2 * own[0] * count / np.maximum(pooled[0], 1)
    return np.stack([count, mean, np.maximum(pooled[2] - own[2] - between, 0)])


def _is_constant(own: Array, rest: Array) -> Array:
    """By Cantelli's inequality, so a rare flag that one site happens to lack is no finding."""
    variance, apart = rest[2] / np.maximum(rest[0], 1), (own[1] - rest[1]) ** 2
    chance = (variance / np.maximum(variance + apart, 1e-300)) ** own[0]
    enough = np.minimum(own[0], rest[0]) >= _LEAST_ROWS
    return (
        enough
        & ~varying_columns(own)
        & (variance > 1e-9 * apart)
        & (apart > 0)
        & (chance < _BY_CHANCE)
    )


def _spread(moments: Array, at: int) -> str:
    return f"{moments[1, at]:.4g} ± {np.sqrt(moments[2, at] / moments[0, at]):.3g}"


def _odd(means: Array, spreads: Array, known: Array) -> Array:
    """Which columns of which sites are out of line. All are sites × features."""
    middle = np.maximum(known.sum(axis=0) - 1, 0)[None] // 2

    def typical(values: Array) -> Array:
        """The lower median, which is some site's own value."""
        return np.take_along_axis(np.sort(np.where(known, values, np.inf), axis=0), middle, 0)

    with np.errstate(all="ignore"):
        centre, spread = typical(means), typical(spreads)
        apart = np.abs(means - centre) / np.hypot(spread, 1.5 * typical(np.abs(means - centre)))
        wider, larger = np.log10(spreads / spread), np.log10(means / centre)
        rescaled = (apart > 4) & (np.abs(wider) > 0.15) & (np.abs(wider - larger) < 0.2)
    usable = known & np.isfinite(wider)
    suspect = usable & (rescaled | (apart > 10) | (np.abs(wider) > 1.5))
    # Other clusters can look like that in one column, but then the others differ too.
    agreeing = np.count_nonzero(usable & ~suspect & (apart < 1.5), axis=1, keepdims=True)
    rest = np.count_nonzero(usable & ~suspect, axis=1, keepdims=True)
    rest_agrees = (rest > 0) & (agreeing >= 0.9 * rest)
    beyond_doubt = (np.abs(wider) > 2.3) | (rescaled & (np.abs(wider) > 0.9))
    return suspect & (rest_agrees | beyond_doubt | rescaled.all(axis=1, keepdims=True))
