"""What a comparison found, in words and tables, for the terminal and the report alike."""

import json
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedkr.errors import FedkrError
from fedkr.limits import parse_sets
from fedkr.storage.archive import read_versioned_json
from fedkr.storage.atomic import write_text
from fedkr.storage.typed_json import validate_json_as
from simulations.method_names import GIVEN_START, REFERENCE_METHODS, base_method, method_title
from simulations.options import TRAFFIC_DIRECTIONS
from simulations.reporting import fairness, result_summaries
from simulations.reporting.formatting import readable_bytes, readable_number
from simulations.reporting.result_summaries import KHATRI_RAO_KIND, PLAIN_KIND, method_kinds

DIRECTION_PHRASES = {"down": "to the clients", "up": "to the server", "total": "both ways"}
_FORMAT, _VERSION = "fedkr question", 2
_ALIKE = 1.05  # bytes within this ratio count as the same
ResultRecord = dict[Any, Any]  # of a table, by its columns


@dataclass(frozen=True)
class ComparisonQuestion:
    direction: str = "down"
    target: float | None = None

    @property
    def bytes_column(self) -> str:
        return f"bytes_{self.direction}"

    def save(self, folder: Path, results: pd.DataFrame) -> None:
        """Version 1 would average the conditions of these `results`, or rank their references."""
        version = 2 if "condition" in results or results.method.isin(REFERENCE_METHODS).any() else 1
        record = {"format": _FORMAT, "format_version": version} | asdict(self)
        write_text(folder / "question.json", json.dumps(record, indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "ComparisonQuestion":
        if not (path := folder / "question.json").exists():
            return cls()
        record = read_versioned_json(path, _FORMAT, _VERSION)
        with suppress(ValueError):
            if record.get("direction") in [*TRAFFIC_DIRECTIONS]:
                return validate_json_as(cls, record)
        raise FedkrError(f"{path} is damaged. Delete it, or remake it with --resume.")


def describe_best_method(results: pd.DataFrame, question: ComparisonQuestion) -> str:
    """Which method wins under one condition, among `fairness.credited` results."""
    results = result_summaries.without_references(results)
    if results.empty:
        return "No federated method has run, only the references."
    if fairness.partial_scoring_caveat(results):
        return "No method is named the best, since they were not scored on the same rows."
    if question.target is not None and "epsilon" not in results:
        points = fairness.rankable_rows(result_summaries.mean_over_seeds(results), results, "value")
        return _cheapest(points, question.target, question)
    summary = summary_with_total_bytes(results)
    models = fairness.rankable_rows(summary, results, "inertia_per_row")
    if models.empty:
        return "No method is named the best, since none can be ranked."
    if "epsilon" in results:
        level = models.epsilon.min()
        rivals = _rivals(models[models.epsilon == level])
        return f"At ε = {level:g}, {_lowest(*rivals)} That takes {_traffic(rivals, question)}."
    codec = cheapest_codec(summary, question)
    rivals = _rivals(models[models.codec == codec])
    return f"{_lowest(*rivals)} That takes {_traffic(rivals, question)}, with the {codec} codec."


def summary_with_total_bytes(results: pd.DataFrame) -> pd.DataFrame:
    summary = result_summaries.summarise_last_rounds(results)
    return summary.assign(bytes_total=summary.bytes_down + summary.bytes_up)


def cheapest_codec(summary: pd.DataFrame, question: ComparisonQuestion) -> str:
    return str(summary.groupby("codec")[question.bytes_column].mean().idxmin())


def _traffic(rivals: list[ResultRecord], question: ComparisonQuestion) -> str:
    """Their bytes in the direction that was asked for, and then in the others."""
    clauses = []
    for direction in dict.fromkeys([question.direction, "down", "up"]):
        counts = [readable_bytes(rival[f"bytes_{direction}"]) for rival in rivals]
        clauses.append(f"{' against '.join(counts)} {DIRECTION_PHRASES[direction]}")
    return f"{', '.join(clauses[:-1])}, and {clauses[-1]}"


def _rivals(summary: pd.DataFrame) -> list[ResultRecord]:
    """The best model, and the best of another kind if there is one.

    A plug-in's start is among them only where it beats every method.
    """
    sides = method_kinds(summary.method).replace(
        "kr-auto", KHATRI_RAO_KIND
    )  # its rival is the baseline too
    models = summary.assign(kind=sides, is_start=fairness.is_given_start(summary))
    models = models.sort_values(["inertia_per_row", "is_start"], kind="stable")
    best, *others = models.drop_duplicates("kind").to_dict("records")
    methods = [other for other in others if not other["is_start"]]
    return [best, *methods[:1]]


def _lowest(best: ResultRecord, other: ResultRecord | None = None) -> str:
    def named(model: ResultRecord) -> str:
        if model["method"] == "kr-auto":
            return "--sets auto"
        if model["kind"] == KHATRI_RAO_KIND:
            return f"{KHATRI_RAO_KIND} {model['sets']}"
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
    return method_title(GIVEN_START if base_method(method) == GIVEN_START else method)


def _cheapest(points: pd.DataFrame, target: float, question: ComparisonQuestion) -> str:
    """Who reaches the target in the fewest bytes, and Khatri-Rao against the best baseline."""
    goal = f"an inertia of {readable_number(target)} a row"
    reached = points[points.value <= target]
    if reached.empty:
        return f"No method reaches {goal}."
    # `exact` has the same start as a plug-in, and a few bytes of its messages must not decide.
    cost = reached[question.bytes_column] * np.where(fairness.is_given_start(reached), _ALIKE, 1)
    reached = reached.assign(kind=method_kinds(reached.method), cost=cost)
    reached = reached.sort_values("cost", kind="stable")
    first = reached.iloc[0].to_dict()
    overall = (
        f"{_title(first['method'])} reaches {goal} in the fewest bytes: "
        f"{_traffic([first], question)}, with the {first['codec']} codec."
    )
    plain = reached[reached.kind == PLAIN_KIND]
    ours = reached[(reached.kind == KHATRI_RAO_KIND) & reached.codec.isin(plain.codec[:1])]
    if ours.empty:
        return overall
    rivals = [ours.iloc[0].to_dict(), plain.iloc[0].to_dict()]
    by_kind = (
        f"To reach {goal}, Khatri-Rao needs {_times(rivals, question)} the best plain method: "
        f"{_traffic(rivals, question)}, both with the {plain.codec.iloc[0]} codec."
    )
    return by_kind if first in rivals else f"{overall} {by_kind}"


def _times(rivals: list[ResultRecord], question: ComparisonQuestion) -> str:
    own, theirs = (rival[question.bytes_column] for rival in rivals)
    way = DIRECTION_PHRASES[question.direction]
    if max(own, theirs) < _ALIKE * min(own, theirs):
        return f"about as many bytes {way} as"
    ratio = max(own, theirs) / min(own, theirs)
    return f"{ratio:.1f} times {'fewer' if own < theirs else 'more'} bytes {way} than"


def best_run(results: pd.DataFrame, rows_a_cell: int) -> pd.Series:
    """Its last round. Under noise it is one at the lowest ε.

    With fewer `rows_a_cell` the centres would be little more than a list of the rows.
    """
    last = result_summaries.last_rounds(results)
    is_start = fairness.is_given_start(last)
    if not is_start.all():  # a start's run folder holds the plug-in's last model
        last = last[~is_start]
    if "epsilon" in last:
        last = last[last.epsilon == last.epsilon.min()]
    cells = last.sets.map(lambda sets: 1 if sets == "auto" else math.prod(parse_sets(sets)))
    roomy = last.rows / cells
    return last[roomy >= min(rows_a_cell, roomy.max())].nsmallest(1, "per_row").iloc[0]
