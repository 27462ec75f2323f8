"""What a comparison found, in words and tables, for the terminal and the report alike."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedkr.errors import FedkrError
from fedkr.limits import parse_sets
from fedkr.storage.archive import read_record
from fedkr.storage.atomic import write_text
from fedkr.storage.typed import as_type
from simulations.options import DIRECTIONS, REFERENCES, START, family_of, method_title
from simulations.reporting import fairness, frontier
from simulations.reporting.formatting import Table, readable_bytes, readable_number
from simulations.reporting.frontier import KHATRI_RAO, PLAIN_KIND, kinds

_WAYS = {"down": "to the clients", "up": "to the server", "total": "both ways"}
_SCORES = {"holdout_per_row": "Held out", "nmi": "NMI", "acc": "ACC"}
_FORMAT, _VERSION = "fedkr question", 2
_ALIKE = 1.05  # bytes within this ratio count as the same
Line = dict[Any, Any]  # of a table, by its columns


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
        with suppress(ValueError):
            if record.get("direction") in [*DIRECTIONS]:
                return as_type(cls, record)
        raise FedkrError(f"{path} is damaged. Delete it, or remake it with --resume.")


def answer(results: pd.DataFrame, question: Question) -> str:
    """Which method wins under one condition, among `fairness.credited` results."""
    results = frontier.federated(results)
    if results.empty:
        return "No federated method has run, only the references."
    if fairness.partly_scored(results):
        return "No method is named the best, since they were not scored on the same rows."
    if question.target is not None and "epsilon" not in results:
        points = fairness.ranked(frontier.over_seeds(results), results, "value")
        return _cheapest(points, question.target, question)
    summary = _summary(results)
    models = fairness.ranked(summary, results, "inertia_per_row")
    if models.empty:
        return "No method is named the best, since none can be ranked."
    if "epsilon" in results:
        level = models.epsilon.min()
        rivals = _rivals(models[models.epsilon == level])
        return f"At ε = {level:g}, {_lowest(*rivals)} That takes {_traffic(rivals, question)}."
    codec = _cheapest_codec(summary, question)
    rivals = _rivals(models[models.codec == codec])
    return f"{_lowest(*rivals)} That takes {_traffic(rivals, question)}, with the {codec} codec."


def _summary(results: pd.DataFrame) -> pd.DataFrame:
    summary = frontier.summarise(results)
    return summary.assign(bytes_total=summary.bytes_down + summary.bytes_up)


def _cheapest_codec(summary: pd.DataFrame, question: Question) -> str:
    return str(summary.groupby("codec")[question.column].mean().idxmin())


def _traffic(rivals: list[Line], question: Question) -> str:
    """Their bytes in the direction that was asked for, and then in the others."""
    clauses = []
    for direction in dict.fromkeys([question.direction, "down", "up"]):
        counts = [readable_bytes(rival[f"bytes_{direction}"]) for rival in rivals]
        clauses.append(f"{' against '.join(counts)} {_WAYS[direction]}")
    return f"{', '.join(clauses[:-1])}, and {clauses[-1]}"


def _rivals(summary: pd.DataFrame) -> list[Line]:
    """The best model, and the best of another kind if there is one.

    A plug-in's start is among them only where it beats every method.
    """
    sides = kinds(summary.method).replace("kr-auto", KHATRI_RAO)  # its rival is the baseline too
    models = summary.assign(kind=sides, is_start=fairness.is_start(summary))
    models = models.sort_values(["inertia_per_row", "is_start"], kind="stable")
    best, *others = models.drop_duplicates("kind").to_dict("records")
    methods = [other for other in others if not other["is_start"]]
    return [best, *methods[:1]]


def _lowest(best: Line, other: Line | None = None) -> str:
    def named(model: Line) -> str:
        if model["method"] == "kr-auto":
            return "--sets auto"
        if model["kind"] == KHATRI_RAO:
            return f"{KHATRI_RAO} {model['sets']}"
        title = _title(model["method"])
        return (
            f"{title} ({model['sets']})" if "," in model["method"] else f"{title} {model['sets']}"
        )

    low = best["inertia_per_row"]
    opening = f"{named(best)} fits best, with an inertia of {readable_number(low)} a row"
    if other is None:
        return f"{opening}."
    gain = 1 - low / (other["inertia_per_row"] or 1)
    margin = f"{gain:.0%} below" if low and gain >= 0.01 else "against"
    return f"{opening}, {margin} the {readable_number(other['inertia_per_row'])} of {named(other)}."


def _title(method: str) -> str:
    """In an answer a start goes without its plug-in's name, which has earned nothing by it."""
    return method_title(START if family_of(method) == START else method)


def _cheapest(points: pd.DataFrame, target: float, question: Question) -> str:
    """Who reaches the target in the fewest bytes, and Khatri-Rao against the best baseline."""
    goal = f"an inertia of {readable_number(target)} a row"
    reached = points[points.value <= target]
    if reached.empty:
        return f"No method reaches {goal}."
    # `exact` has the same start as a plug-in, and a few bytes of its messages must not decide.
    cost = reached[question.column] * np.where(fairness.is_start(reached), _ALIKE, 1)
    reached = reached.assign(kind=kinds(reached.method), cost=cost)
    reached = reached.sort_values("cost", kind="stable")
    first = reached.iloc[0].to_dict()
    overall = (
        f"{_title(first['method'])} reaches {goal} in the fewest bytes: "
        f"{_traffic([first], question)}, with the {first['codec']} codec."
    )
    plain = reached[reached.kind == PLAIN_KIND]
    ours = reached[(reached.kind == KHATRI_RAO) & reached.codec.isin(plain.codec[:1])]
    if ours.empty:
        return overall
    rivals = [ours.iloc[0].to_dict(), plain.iloc[0].to_dict()]
    by_kind = (
        f"To reach {goal}, Khatri-Rao needs {_times(rivals, question)} the best plain method: "
        f"{_traffic(rivals, question)}, both with the {plain.codec.iloc[0]} codec."
    )
    return by_kind if first in rivals else f"{overall} {by_kind}"


def _times(rivals: list[Line], question: Question) -> str:
    own, theirs = (rival[question.column] for rival in rivals)
    way = _WAYS[question.direction]
    if max(own, theirs) < _ALIKE * min(own, theirs):
        return f"about as many bytes {way} as"
    ratio = max(own, theirs) / min(own, theirs)
    return f"{ratio:.1f} times {'fewer' if own < theirs else 'more'} bytes {way} than"


def best_run(results: pd.DataFrame, rows_a_cell: int) -> pd.Series:
    """Its last round. Under noise it is one at the lowest ε.

    With fewer `rows_a_cell` the centres would be little more than a list of the rows.
    """
    last = frontier.last_rounds(results)
    is_start = fairness.is_start(last)
    if not is_start.all():  # a start's run folder holds the plug-in's last model
        last = last[~is_start]
    if "epsilon" in last:
        last = last[last.epsilon == last.epsilon.min()]
    cells = last.sets.map(lambda sets: 1 if sets == "auto" else math.prod(parse_sets(sets)))
    roomy = last.rows / cells
    return last[roomy >= min(rows_a_cell, roomy.max())].nsmallest(1, "per_row").iloc[0]


def short_table(results: pd.DataFrame, question: Question) -> Table:
    """A line for each method."""
    if "epsilon" in results:
        return _by_epsilon(results)
    summary = _summary(results)
    main = summary[summary.codec == _cheapest_codec(summary, question)]
    best = main.loc[main.groupby("method", sort=False).inertia_per_row.idxmin()]
    if question.target is None:
        costs = _costs(summary.merge(best[["method", "sets"]]))
        which = "it takes"
    else:
        costs = _costs_to_reach(results, question.target, question)
        which = f"the method needs to reach {readable_number(question.target)}"
    codecs = summary.codec.unique()
    scores = [name for name in ("holdout_per_row", "nmi") if name in summary]
    rows = [
        [method_title(row["method"]), row["sets"], readable_number(row["inertia_per_row"])]
        + [_score(row, name) for name in scores]
        + [costs.get((row["method"], codec), "never") for codec in codecs]
        for row in best.to_dict("records")
    ]
    title = f"Each method's best model, and under each codec the bytes down / up that {which}."
    if question.direction != "down":
        title += f" Those {_WAYS[question.direction]} decide."
    header = ["Method", "Sets", "Inertia", *(_SCORES[name] for name in scores), *codecs]
    return Table(f"{title} {_seeds(results)}", header, rows, 2)


def _costs(models: pd.DataFrame) -> dict[tuple[str, str], str]:
    """The bytes down and up of each line, by its method and codec."""
    costs = {}
    for model in models.to_dict("records"):
        both = f"{readable_bytes(model['bytes_down'])} / {readable_bytes(model['bytes_up'])}"
        costs[model["method"], model["codec"]] = "-" if model["method"] in REFERENCES else both
    return costs


def _costs_to_reach(
    results: pd.DataFrame, target: float, question: Question
) -> dict[tuple[str, str], str]:
    """The same for the round in which each method reaches the target most cheaply."""
    points = frontier.over_seeds(results)
    reached = points[(points.value <= target) | points.method.isin(REFERENCES)]
    earned = fairness.ranked(reached, results, "value")
    cheapest = earned.sort_values(question.column).drop_duplicates(["method", "codec"])
    return dict.fromkeys(_costs(reached), "by its start") | _costs(cheapest)


def full_tables(results: pd.DataFrame, question: Question) -> Iterator[Table]:
    yield _every_model(results)
    if "epsilon" in results or (results := frontier.federated(results)).empty:
        return
    points = frontier.over_seeds(results)
    target = frontier.default_target(points) if question.target is None else question.target
    needed = frontier.bytes_to_reach(fairness.ranked(points, results, "value"), target)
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


def _score(row: Line, name: str) -> str:
    plain = name == "holdout_per_row" or pd.isna(row[name])
    return readable_number(row[name]) if plain else f"{row[name]:.3f}"


def _seeds(results: pd.DataFrame) -> str:
    seeds = results.seed.nunique()
    return f"The mean of {seeds} seeds." if seeds > 1 else "One seed."
