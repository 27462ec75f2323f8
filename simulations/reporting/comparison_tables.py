"""TODO37"""

from collections.abc import Iterator

import pandas as pd

from simulations.method_names import REFERENCE_METHODS, method_title
from simulations.reporting import fairness, result_summaries
from simulations.reporting.comparison_answer import (
    DIRECTION_PHRASES,
    ComparisonQuestion,
    ResultRecord,
    cheapest_codec,
    summary_with_total_bytes,
)
from simulations.reporting.formatting import TextTable, readable_bytes, readable_number

_SCORES = {"holdout_per_row": "Held out", "nmi": "NMI", "acc": "ACC"}


def best_models_table(results: pd.DataFrame, question: ComparisonQuestion) -> TextTable:
    """A line for each method."""
    if "epsilon" in results:
        return _by_epsilon(results)
    summary = summary_with_total_bytes(results)
    main = summary[summary.codec == cheapest_codec(summary, question)]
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
        title += f" Those {DIRECTION_PHRASES[question.direction]} decide."
    header = ["Method", "Sets", "Inertia", *(_SCORES[name] for name in scores), *codecs]
    return TextTable(f"{title} {_seeds(results)}", header, rows, 2)


def _costs(models: pd.DataFrame) -> dict[tuple[str, str], str]:
    """The bytes down and up of each line, by its method and codec."""
    costs = {}
    for model in models.to_dict("records"):
        both = f"{readable_bytes(model['bytes_down'])} / {readable_bytes(model['bytes_up'])}"
        costs[model["method"], model["codec"]] = (
            "-" if model["method"] in REFERENCE_METHODS else both
        )
    return costs


def _costs_to_reach(
    results: pd.DataFrame, target: float, question: ComparisonQuestion
) -> dict[tuple[str, str], str]:
    """The same for the round in which each method reaches the target most cheaply."""
    points = result_summaries.mean_over_seeds(results)
    reached = points[(points.value <= target) | points.method.isin(REFERENCE_METHODS)]
    earned = fairness.rankable_rows(reached, results, "value")
    cheapest = earned.sort_values(question.bytes_column).drop_duplicates(["method", "codec"])
    return dict.fromkeys(_costs(reached), "by its start") | _costs(cheapest)


def detailed_tables(results: pd.DataFrame, question: ComparisonQuestion) -> Iterator[TextTable]:
    yield _every_model(results)
    if "epsilon" in results or (results := result_summaries.without_references(results)).empty:
        return
    points = result_summaries.mean_over_seeds(results)
    target = result_summaries.default_target(points) if question.target is None else question.target
    needed = result_summaries.bytes_to_reach(
        fairness.rankable_rows(points, results, "value"), target
    )
    yield TextTable(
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
    if len(gains := result_summaries.byte_savings(needed)):
        yield TextTable(
            "Times fewer bytes at that inertia, best against best (under 1 is a loss)",
            ["Gain from", "Down", "Up", "Total"],
            [[name, *(f"{gain:.1f}" for gain in row)] for name, *row in gains.itertuples()],
        )


def _by_epsilon(results: pd.DataFrame) -> TextTable:
    best = result_summaries.best_by_epsilon(results).sort_values("epsilon", kind="stable")
    rows = [
        [method_title(str(method))]
        + [f"{readable_number(row.inertia_per_row)} ({row.sets})" for row in line.itertuples()]
        for method, line in best.groupby("method", sort=False)
    ]
    header = ["Method", *(f"ε = {level:g}" for level in best.epsilon.unique())]
    return TextTable(
        f"The inertia a row with each method's best sets. {_seeds(results)}", header, rows
    )


def _every_model(results: pd.DataFrame) -> TextTable:
    summary = result_summaries.summarise_last_rounds(results)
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
    return TextTable(title, header + [_SCORES[name] for name in scores], rows, 3)


def _score(row: ResultRecord, name: str) -> str:
    plain = name == "holdout_per_row" or pd.isna(row[name])
    return readable_number(row[name]) if plain else f"{row[name]:.3f}"


def _seeds(results: pd.DataFrame) -> str:
    seeds = results.seed.nunique()
    return f"The mean of {seeds} seeds." if seeds > 1 else "One seed."
