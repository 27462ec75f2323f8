"""What a comparison found, in words and tables, for the terminal and the report alike."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.errors import FedkrError
from fedkr.limits import parse_sets
from fedkr.storage.archive import read_record
from fedkr.storage.atomic import write_text
from simulations.options import DIRECTIONS, REFERENCES, method_title
from simulations.reporting import frontier
from simulations.reporting.formatting import Table, floor_percent, readable_bytes, readable_number
from simulations.reporting.frontier import KHATRI_RAO, PLAIN_KIND, kinds

_WAYS = {"down": "to the clients", "up": "to the server", "total": "both ways"}
_SCORES = {"holdout_per_row": "Held out", "nmi": "NMI", "acc": "ACC"}
_FORMAT, _VERSION = "fedkr question", 2
_ALIKE = 1.05  # bytes within this ratio count as the same


@dataclass(frozen=True)
class Question:
    direction: str = "down"
    target: float | None = None

    @property
    def column(self) -> str:
        return f"bytes_{self.direction}"

    def save(self, folder: Path, results: pd.DataFrame) -> None:
        """Version 1 would average the conditions of these `results`, or rank their references."""
        version = 2 if "condition" in results or results.method.isin(REFERENCES).any() else 1
        record = {"format": _FORMAT, "format_version": version} | asdict(self)
        write_text(folder / "question.json", json.dumps(record, indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "Question":
        if not (path := folder / "question.json").exists():
            return cls()
        record = read_record(path, _FORMAT, _VERSION)
        direction, target = record.get("direction"), record.get("target")
        if direction not in DIRECTIONS or not isinstance(target, int | float | None):
            raise FedkrError(f"{path} is damaged. Delete it, or remake it with --resume.")
        return cls(direction, target)


def answer(results: pd.DataFrame, question: Question) -> str:
    """For one condition, as are the tables."""
    if (results := frontier.federated(results)).empty:
        return "No federated method has run, only the references."
    last = frontier.last_rounds(results)
    if "coverage" not in last or (least := last.coverage.min()) >= 1:
        return _verdict(results, question)
    caveat = f"But some runs were last scored on only {floor_percent(least)} of the rows."
    return f"{_verdict(results, question)} {caveat}"


def _verdict(results: pd.DataFrame, question: Question) -> str:
    if "epsilon" in results:
        best = frontier.best_by_epsilon(results)
        level = best.epsilon.min()
        return f"At ε = {level:g}, {_lowest(*_rivals(best[best.epsilon == level]))}"
    if question.target is not None:
        return _cheapest(frontier.over_seeds(results), question.target, question)
    summary = frontier.summarise(results)
    codec = _cheapest_codec(summary, question)
    rivals = _rivals(summary[summary.codec == codec])
    cost = " against ".join(readable_bytes(own[question.column]) for own in rivals)
    way = _WAYS[question.direction]
    return f"{_lowest(*rivals)} That takes {cost} {way}, with the {codec} codec."


def _cheapest_codec(summary: pd.DataFrame, question: Question) -> str:
    return str(summary.groupby("codec")[question.column].mean().idxmin())


def _rivals(summary: pd.DataFrame) -> list[dict[Any, Any]]:
    """The best model, and the best of another kind if there is one."""
    sides = kinds(summary.method).replace("kr-auto", KHATRI_RAO)  # its rival is the baseline too
    ranked = summary.assign(kind=sides).sort_values("inertia_per_row", kind="stable")
    return list(ranked.drop_duplicates("kind")[:2].to_dict("records"))


def _lowest(best: dict[Any, Any], other: dict[Any, Any] | None = None) -> str:
    def named(row: dict[Any, Any]) -> str:
        if row["method"] == "kr-auto":
            return "--sets auto"
        name = KHATRI_RAO if row["kind"] == KHATRI_RAO else method_title(row["method"])
        return f"{name} {row['sets']}"

    low = best["inertia_per_row"]
    opening = f"{named(best)} fits best, with an inertia of {readable_number(low)} a row"
    if other is None:
        return f"{opening}."
    gain = 1 - low / (other["inertia_per_row"] or 1)
    margin = f"{gain:.0%} below" if low and gain >= 0.01 else "against"
    return f"{opening}, {margin} the {readable_number(other['inertia_per_row'])} of {named(other)}."


def _cheapest(points: pd.DataFrame, target: float, question: Question) -> str:
    """Khatri-Rao against the strongest baseline, at that baseline's best codec."""
    column, way = question.column, _WAYS[question.direction]
    goal = f"an inertia of {readable_number(target)} a row"
    needed = frontier.bytes_to_reach(points, target).dropna().sort_values(column, kind="stable")
    if needed.empty:
        return f"No method reaches {goal}."
    plain = needed[kinds(needed.method) == PLAIN_KIND]
    ours = needed[(kinds(needed.method) == KHATRI_RAO) & needed.codec.isin(plain.codec[:1])]
    if ours.empty:
        first = needed.iloc[0]
        return (
            f"{method_title(first.method)} reaches {goal} in the fewest bytes {way}: "
            f"{readable_bytes(first[column])} with the {first.codec} codec."
        )
    own, theirs = ours[column].iloc[0], plain[column].iloc[0]
    if max(own, theirs) < _ALIKE * min(own, theirs):
        verdict = f"about as many bytes {way} as"
    else:
        ratio = max(own, theirs) / min(own, theirs)
        verdict = f"{ratio:.1f} times {'fewer' if own < theirs else 'more'} bytes {way} than"
    return (
        f"To reach {goal}, Khatri-Rao needs {verdict} the best plain method: "
        f"{readable_bytes(own)} against {readable_bytes(theirs)}, both with the "
        f"{plain.codec.iloc[0]} codec."
    )


def best_run(results: pd.DataFrame, rows_a_cell: int) -> pd.Series:
    """Its last round. Under noise it is one at the lowest ε.

    With fewer `rows_a_cell` the centres would be little more than a list of the rows.
    """
    last = frontier.last_rounds(results)
    if "epsilon" in last:
        last = last[last.epsilon == last.epsilon.min()]
    cells = last.sets.map(lambda sets: 1 if sets == "auto" else math.prod(parse_sets(sets)))
    roomy = last.rows / cells
    return last[roomy >= min(rows_a_cell, roomy.max())].nsmallest(1, "per_row").iloc[0]


def short_table(results: pd.DataFrame, question: Question) -> Table:
    """A line for each method."""
    if "epsilon" in results:
        return _by_epsilon(results)
    summary, way = frontier.summarise(results), _WAYS[question.direction]
    main = summary[summary.codec == _cheapest_codec(summary, question)]
    best = main.loc[main.groupby("method", sort=False).inertia_per_row.idxmin()]
    if question.target is None:
        costs, which = summary.merge(best[["method", "sets"]]), "it takes"
    else:
        costs = frontier.bytes_to_reach(frontier.over_seeds(results), question.target)
        which = f"the method needs to reach {readable_number(question.target)}"
    cost, codecs = costs.set_index(["method", "codec"])[question.column], summary.codec.unique()
    scores = [name for name in ("holdout_per_row", "nmi") if name in summary]
    rows = [
        [method_title(row["method"]), row["sets"], readable_number(row["inertia_per_row"])]
        + [_score(row, name) for name in scores]
        + [_cost(row["method"], cost.get((row["method"], codec))) for codec in codecs]
        for row in best.to_dict("records")
    ]
    title = f"Each method's best model, and under each codec the bytes {way} that {which}."
    header = ["Method", "Sets", "Inertia", *(_SCORES[name] for name in scores), *codecs]
    return Table(f"{title} {_seeds(results)}", header, rows, 2)


def full_tables(results: pd.DataFrame, question: Question) -> Iterator[Table]:
    yield _every_model(results)
    if "epsilon" in results or (results := frontier.federated(results)).empty:
        return
    points = frontier.over_seeds(results)
    target = frontier.default_target(points) if question.target is None else question.target
    needed = frontier.bytes_to_reach(points, target)
    yield Table(
        f"The fewest bytes that reach an inertia of {readable_number(target)} a row",
        ["Method", "Codec", "First reached by", "Down", "Up", "Total"],
        [
            [
                method_title(method),
                codec,
                "never" if pd.isna(sets) else f"{sets}, round {round:.0f}",
            ]
            + [readable_bytes(count) for count in counts]
            for method, codec, sets, round, *counts in needed.itertuples(index=False)
        ],
        3,
    )
    if len(gains := frontier.gains(needed)):
        yield Table(
            "Times fewer bytes at that inertia, best against best (under 1 is a loss)",
            ["Gain from", "Down", "Up", "Total"],
            [[name, *(f"{gain:.1f}" for gain in row)] for name, *row in gains.itertuples()],
        )


def _by_epsilon(results: pd.DataFrame) -> Table:
    best = frontier.best_by_epsilon(results).sort_values("epsilon", kind="stable")
    rows = [
        [method_title(str(method))]
        + [f"{readable_number(row.inertia_per_row)} ({row.sets})" for row in line.itertuples()]
        for method, line in best.groupby("method", sort=False)
    ]
    header = ["Method", *(f"ε = {level:g}" for level in best.epsilon.unique())]
    return Table(f"The inertia a row with each method's best sets. {_seeds(results)}", header, rows)


def _every_model(results: pd.DataFrame) -> Table:
    summary = frontier.summarise(results)
    scores, levels = [name for name in _SCORES if name in summary], ["ε"] * ("epsilon" in summary)
    rows = [
        [method_title(row["method"]), row["sets"], row["codec"]]
        + [f"{row['epsilon']:g}" for _ in levels]
        + [readable_number(row["inertia_per_row"])]
        + [f"{(row['highest'] - row['lowest']) / 2 / (row['inertia_per_row'] or 1):.1%}"]
        + [readable_bytes(row[name]) for name in ("bytes_down", "bytes_up")]
        + [_score(row, name) for name in scores]
        for row in summary.to_dict("records")
    ]
    header = ["Method", "Sets", "Codec", *levels, "Inertia a row", "±", "Down", "Up"]
    title = "Every model after its last round (± half the seeds' range)"
    return Table(title, header + [_SCORES[name] for name in scores], rows, 3)


def _score(row: dict[Any, Any], name: str) -> str:
    plain = name == "holdout_per_row" or pd.isna(row[name])
    return readable_number(row[name]) if plain else f"{row[name]:.3f}"


def _cost(method: str, count: float | None) -> str:
    if method in REFERENCES:
        return "-"
    return "never" if count is None or pd.isna(count) else readable_bytes(count)


def _seeds(results: pd.DataFrame) -> str:
    seeds = results.seed.nunique()
    return f"The mean of {seeds} seeds." if seeds > 1 else "One seed."
