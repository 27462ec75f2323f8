"""Say in words which method won a comparison, for the terminal and the report alike."""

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

_FORMAT = "fedkr question"
_FORMAT_VERSION = 2
# Bytes within this ratio count as the same. Lower lets smaller differences name a winner.
_SAME_BYTES_RATIO = 1.05
# The smallest gain in inertia that is given as a percentage, which is written without decimals.
_MIN_STATED_GAIN = 0.01

# One row of a table of results, by its columns.
ResultRecord = dict[Any, Any]


@dataclass(frozen=True)
class ComparisonQuestion:
    """A question says by what a comparison names its winner.

    `direction` is the way in which bytes count, a key of `TRAFFIC_DIRECTIONS`. With a `target`, an
    inertia for one row, the method that reaches it in the fewest bytes wins. Without one, the
    lowest inertia does.
    """

    direction: str = "down"
    target: float | None = None

    @property
    def bytes_column(self) -> str:
        """Return the column of the results that has the bytes in this direction."""
        return f"bytes_{self.direction}"

    def save(self, folder: Path, results: pd.DataFrame) -> None:
        """Write question.json, in the oldest format whose readers get these `results` right.

        A reader of version 1 would average the conditions, or rank the references.
        """
        needs_version_2 = "condition" in results or results.method.isin(REFERENCE_METHODS).any()
        version = 2 if needs_version_2 else 1
        record = {"format": _FORMAT, "format_version": version} | asdict(self)
        write_text(folder / "question.json", json.dumps(record, indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> "ComparisonQuestion":
        """Read a comparison's question.json, or return the default question if it has none."""
        path = folder / "question.json"
        if not path.exists():
            return cls()

        record = read_versioned_json(path, _FORMAT, _FORMAT_VERSION)
        with suppress(ValueError):
            # A list, since a damaged file's value may be unhashable.
            if record.get("direction") in list(TRAFFIC_DIRECTIONS):
                return validate_json_as(cls, record)
        raise FedkrError(f"{path} is damaged. Delete it, or remake it with --resume.")


def describe_best_method(results: pd.DataFrame, question: ComparisonQuestion) -> str:
    """Say which method wins, among one condition's results from `fairness.credit_methods`."""
    results = result_summaries.without_references(results)
    if results.empty:
        return "No federated method has run, only the references."
    if fairness.partial_scoring_caveat(results):
        return "No method is named the best, since they were not scored on the same rows."
    if question.target is not None and "epsilon" not in results:
        points = fairness.rankable_rows(result_summaries.mean_over_seeds(results), results, "value")
        return _describe_cheapest(points, question.target, question)

    summary = summary_with_total_bytes(results)
    models = fairness.rankable_rows(summary, results, "inertia_per_row")
    if models.empty:
        return "No method is named the best, since none can be ranked."

    if "epsilon" in results:
        epsilon = models.epsilon.min()
        rivals = _best_and_rival(models[models.epsilon == epsilon])
        verdict = _describe_lowest_inertia(*rivals)
        return f"At ε = {epsilon:g}, {verdict} That takes {_describe_traffic(rivals, question)}."

    codec = cheapest_codec(summary, question)
    rivals = _best_and_rival(models[models.codec == codec])
    verdict = _describe_lowest_inertia(*rivals)
    return f"{verdict} That takes {_describe_traffic(rivals, question)}, with the {codec} codec."


def summary_with_total_bytes(results: pd.DataFrame) -> pd.DataFrame:
    """Summarise each model's last round, with a column for the bytes both ways."""
    summary = result_summaries.summarise_last_rounds(results)
    return summary.assign(bytes_total=summary.bytes_down + summary.bytes_up)


def cheapest_codec(summary: pd.DataFrame, question: ComparisonQuestion) -> str:
    """Return the codec whose models send the fewest bytes on average, in the direction asked."""
    return str(summary.groupby("codec")[question.bytes_column].mean().idxmin())


def best_run(results: pd.DataFrame, min_rows_per_cell: int) -> pd.Series:
    """Return the last round of the run with the lowest inertia, under noise at the lowest ε.

    Runs with fewer than `min_rows_per_cell` are passed over, since their centres would be little
    more than a list of the rows. If all have fewer, those with the most remain.
    """
    last = result_summaries.last_rounds(results)
    # A start's run folder holds the plug-in's last model.
    is_start = fairness.is_given_start(last)
    if not is_start.all():
        last = last[~is_start]
    if "epsilon" in last:
        last = last[last.epsilon == last.epsilon.min()]

    n_cells = last.sets.map(lambda sets: 1 if sets == "auto" else math.prod(parse_sets(sets)))
    rows_per_cell = last.rows / n_cells
    has_enough_rows = rows_per_cell >= min(min_rows_per_cell, rows_per_cell.max())
    return last[has_enough_rows].nsmallest(1, "per_row").iloc[0]


def _best_and_rival(summary: pd.DataFrame) -> list[ResultRecord]:
    """Return the best model, and the best of another kind if there is one.

    A plug-in's start is among them only where it beats every method.
    """
    # --sets auto counts as Khatri-Rao here, so that its rival is the baseline too.
    kinds = method_kinds(summary.method).replace("kr-auto", KHATRI_RAO_KIND)
    models = summary.assign(kind=kinds, is_start=fairness.is_given_start(summary))
    models = models.sort_values(["inertia_per_row", "is_start"], kind="stable")
    best, *others = models.drop_duplicates("kind").to_dict("records")
    rivals = [other for other in others if not other["is_start"]]
    return [best, *rivals[:1]]


def _describe_lowest_inertia(best: ResultRecord, rival: ResultRecord | None = None) -> str:
    """Say which model fits best, and by how much it beats its rival."""
    lowest = best["inertia_per_row"]
    opening = f"{_model_name(best)} fits best, with an inertia of {readable_number(lowest)} a row"
    if rival is None:
        return f"{opening}."

    rival_inertia = rival["inertia_per_row"]
    gain = 1 - lowest / (rival_inertia or 1)
    margin = f"{gain:.0%} below" if lowest and gain >= _MIN_STATED_GAIN else "against"
    return f"{opening}, {margin} the {readable_number(rival_inertia)} of {_model_name(rival)}."


def _describe_cheapest(points: pd.DataFrame, target: float, question: ComparisonQuestion) -> str:
    """Say who reaches the target in the fewest bytes, and set Khatri-Rao against the baseline."""
    goal = f"an inertia of {readable_number(target)} a row"
    reached = points[points.value <= target]
    if reached.empty:
        return f"No method reaches {goal}."

    # `exact` has the same start as a plug-in, and a few bytes of its messages must not decide.
    handicap = np.where(fairness.is_given_start(reached), _SAME_BYTES_RATIO, 1)
    cost = reached[question.bytes_column] * handicap
    reached = reached.assign(kind=method_kinds(reached.method), cost=cost)
    reached = reached.sort_values("cost", kind="stable")
    cheapest = reached.iloc[0].to_dict()
    overall = (
        f"{_title_in_answer(cheapest['method'])} reaches {goal} in the fewest bytes: "
        f"{_describe_traffic([cheapest], question)}, with the {cheapest['codec']} codec."
    )

    plain = reached[reached.kind == PLAIN_KIND]
    has_same_codec = reached.codec.isin(plain.codec[:1])
    khatri_rao = reached[(reached.kind == KHATRI_RAO_KIND) & has_same_codec]
    if khatri_rao.empty:
        return overall

    rivals = [khatri_rao.iloc[0].to_dict(), plain.iloc[0].to_dict()]
    ratio = _describe_bytes_ratio(rivals, question)
    by_kind = (
        f"To reach {goal}, Khatri-Rao needs {ratio} the best plain method: "
        f"{_describe_traffic(rivals, question)}, both with the {plain.codec.iloc[0]} codec."
    )
    return by_kind if cheapest in rivals else f"{overall} {by_kind}"


def _describe_traffic(rivals: list[ResultRecord], question: ComparisonQuestion) -> str:
    """Give the models' bytes in the direction that was asked for, and then in the others."""
    clauses = []
    for direction in dict.fromkeys([question.direction, "down", "up"]):
        counts = [readable_bytes(rival[f"bytes_{direction}"]) for rival in rivals]
        clauses.append(f"{' against '.join(counts)} {DIRECTION_PHRASES[direction]}")
    return f"{', '.join(clauses[:-1])}, and {clauses[-1]}"


def _describe_bytes_ratio(rivals: list[ResultRecord], question: ComparisonQuestion) -> str:
    """Say how many times fewer or more bytes the first of two models needs than the second."""
    first_bytes, second_bytes = (rival[question.bytes_column] for rival in rivals)
    larger = max(first_bytes, second_bytes)
    smaller = min(first_bytes, second_bytes)
    direction = DIRECTION_PHRASES[question.direction]
    if larger < _SAME_BYTES_RATIO * smaller:
        return f"about as many bytes {direction} as"

    comparative = "fewer" if first_bytes < second_bytes else "more"
    return f"{larger / smaller:.1f} times {comparative} bytes {direction} than"


def _model_name(model: ResultRecord) -> str:
    """Name a model by its method and its sets."""
    if model["method"] == "kr-auto":
        return "--sets auto"
    if model["kind"] == KHATRI_RAO_KIND:
        return f"{KHATRI_RAO_KIND} {model['sets']}"

    title = _title_in_answer(model["method"])
    if "," in model["method"]:
        return f"{title} ({model['sets']})"
    return f"{title} {model['sets']}"


def _title_in_answer(method: str) -> str:
    """Return a method's title. A start goes without its plug-in's name, which has not earned it."""
    return method_title(GIVEN_START if base_method(method) == GIVEN_START else method)
