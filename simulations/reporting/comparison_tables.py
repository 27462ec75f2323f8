"""Make the tables of a comparison, for the terminal and the report alike.

Each function takes one condition's results, as `fairness.credit_methods` returns them.
"""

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

_SCORE_HEADINGS = {"holdout_per_row": "Held out", "nmi": "NMI", "acc": "ACC"}


def best_models_table(results: pd.DataFrame, question: ComparisonQuestion) -> TextTable:
    """Return the main table, with a row for each method: its best model, and what that costs."""
    if "epsilon" in results:
        return _epsilon_table(results)

    summary = summary_with_total_bytes(results)
    of_main_codec = summary[summary.codec == cheapest_codec(summary, question)]
    best_indices = of_main_codec.groupby("method", sort=False).inertia_per_row.idxmin()
    best = of_main_codec.loc[best_indices]
    if question.target is None:
        costs = _format_costs(summary.merge(best[["method", "sets"]]))
        cost_phrase = "it takes"
    else:
        costs = _format_costs_to_reach(results, question.target, question)
        cost_phrase = f"the method needs to reach {readable_number(question.target)}"

    codecs = summary.codec.unique()
    scores = [name for name in ("holdout_per_row", "nmi") if name in summary]
    rows = []
    for model in best.to_dict("records"):
        method = model["method"]
        row = [method_title(method), model["sets"], readable_number(model["inertia_per_row"])]
        row += [_format_score(model, name) for name in scores]
        row += [costs.get((method, codec), "never") for codec in codecs]
        rows.append(row)

    title = (
        f"Each method's best model, and under each codec the bytes down / up that {cost_phrase}."
    )
    if question.direction != "down":
        title += f" Those {DIRECTION_PHRASES[question.direction]} decide."
    header = ["Method", "Sets", "Inertia", *(_SCORE_HEADINGS[name] for name in scores), *codecs]
    return TextTable(f"{title} {_describe_seeds(results)}", header, rows, n_text_columns=2)


def detailed_tables(results: pd.DataFrame, question: ComparisonQuestion) -> Iterator[TextTable]:
    """Yield a table of every model and then, without noise, those of the bytes to a target."""
    yield _every_model_table(results)
    if "epsilon" in results:
        return
    results = result_summaries.without_references(results)
    if results.empty:
        return

    points = result_summaries.mean_over_seeds(results)
    target = result_summaries.default_target(points) if question.target is None else question.target
    rankable = fairness.rankable_rows(points, results, "value")
    needed = result_summaries.bytes_to_reach(rankable, target)
    yield _fewest_bytes_table(needed, target)

    savings = result_summaries.byte_savings(needed)
    if len(savings) > 0:
        yield _savings_table(savings)


def _epsilon_table(results: pd.DataFrame) -> TextTable:
    """Tabulate each method's lowest inertia, with a column for each ε."""
    best = result_summaries.best_by_epsilon(results).sort_values("epsilon", kind="stable")
    rows = []
    for method, models in best.groupby("method", sort=False):
        row = [method_title(str(method))]
        for model in models.itertuples():
            row.append(f"{readable_number(model.inertia_per_row)} ({model.sets})")
        rows.append(row)

    header = ["Method", *(f"ε = {epsilon:g}" for epsilon in best.epsilon.unique())]
    title = f"The inertia a row with each method's best sets. {_describe_seeds(results)}"
    return TextTable(title, header, rows)


def _every_model_table(results: pd.DataFrame) -> TextTable:
    summary = result_summaries.summarise_last_rounds(results)
    scores = [name for name in _SCORE_HEADINGS if name in summary]
    has_epsilon = "epsilon" in summary

    rows = []
    for model in summary.to_dict("records"):
        inertia = model["inertia_per_row"]
        relative_half_range = (model["highest"] - model["lowest"]) / 2 / (inertia or 1)
        row = [method_title(model["method"]), model["sets"], model["codec"]]
        if has_epsilon:
            row.append(f"{model['epsilon']:g}")
        row += [readable_number(inertia), f"{relative_half_range:.1%}"]
        row += [readable_bytes(model["bytes_down"]), readable_bytes(model["bytes_up"])]
        row += [_format_score(model, name) for name in scores]
        rows.append(row)

    header = ["Method", "Sets", "Codec"]
    if has_epsilon:
        header.append("ε")
    header += ["Inertia a row", "±", "Down", "Up"]
    header += [_SCORE_HEADINGS[name] for name in scores]
    title = "Every model after its last round (± half the seeds' range)"
    return TextTable(title, header, rows, n_text_columns=3)


def _fewest_bytes_table(needed: pd.DataFrame, target: float) -> TextTable:
    """Tabulate what `bytes_to_reach` found for the target."""
    rows = []
    for method, codec, sets, round_number, *byte_counts in needed.itertuples(index=False):
        reached_by = "never" if pd.isna(sets) else f"{sets}, round {round_number:.0f}"
        rows.append([method_title(method), codec, reached_by, *map(readable_bytes, byte_counts)])

    title = f"The fewest bytes that reach an inertia of {readable_number(target)} a row"
    header = ["Method", "Codec", "First reached by", "Down", "Up", "Total"]
    return TextTable(title, header, rows, n_text_columns=3)


def _savings_table(savings: pd.DataFrame) -> TextTable:
    """Tabulate what `byte_savings` found."""
    rows = [[name, *(f"{gain:.1f}" for gain in gains)] for name, *gains in savings.itertuples()]
    title = "Times fewer bytes at that inertia, best against best (under 1 is a loss)"
    return TextTable(title, ["Gain from", "Down", "Up", "Total"], rows)


def _format_costs(models: pd.DataFrame) -> dict[tuple[str, str], str]:
    """Write the bytes down and up of each row of `models`, by its method and codec."""
    costs = {}
    for model in models.to_dict("records"):
        both_ways = f"{readable_bytes(model['bytes_down'])} / {readable_bytes(model['bytes_up'])}"
        is_reference = model["method"] in REFERENCE_METHODS
        costs[model["method"], model["codec"]] = "-" if is_reference else both_ways
    return costs


def _format_costs_to_reach(
    results: pd.DataFrame, target: float, question: ComparisonQuestion
) -> dict[tuple[str, str], str]:
    """Write the bytes of the round that reaches the target most cheaply, by method and codec."""
    points = result_summaries.mean_over_seeds(results)
    reached = points[(points.value <= target) | points.method.isin(REFERENCE_METHODS)]
    rankable = fairness.rankable_rows(reached, results, "value")
    cheapest = rankable.sort_values(question.bytes_column).drop_duplicates(["method", "codec"])
    return dict.fromkeys(_format_costs(reached), "by its start") | _format_costs(cheapest)


def _format_score(model: ResultRecord, name: str) -> str:
    if name == "holdout_per_row" or pd.isna(model[name]):
        return readable_number(model[name])
    return f"{model[name]:.3f}"


def _describe_seeds(results: pd.DataFrame) -> str:
    n_seeds = results.seed.nunique()
    return f"The mean of {n_seeds} seeds." if n_seeds > 1 else "One seed."
