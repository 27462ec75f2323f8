"""`fedkr fit` fits a model to pooled rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fedkr import FedkrError
from fedkr.core.em.covariances import COVARIANCE_TYPES
from fedkr.core.metrics import label_scores
from fedkr.core.search.devices import numpy_if_quicker
from fedkr.data.loading.sources import load_pooled_table
from fedkr.data.table import Table
from fedkr.limits import format_sets
from fedkr.notes import record_notes
from fedkr.settings import INITS
from fedkr.storage.atomic import is_pipe_or_device
from fedkr.storage.model_file import SavedModel
from fedkr.study.rounding import count_labelled_rows, has_rounded_scores, round_label_scores
from simulations.cli.run_summary import print_study
from simulations.command_defaults import check_describe_has_profile, with_warm_start_options
from simulations.options import FitOptions
from simulations.pooled_fit import PooledFit, fit_table
from simulations.reporting.formatting import (
    PREPARED_INERTIA_NOTE,
    describe_model,
    inertia_line,
    label_score_format,
    labels_line,
    likelihood_line,
)


def run(arguments: dict[str, Any]) -> None:
    """Fit the model, save it with its notes, and print a summary."""
    options = _make_options(arguments)
    _check_output(options)

    notes: list[str] = []
    with record_notes(notes):
        table = load_pooled_table(options)
        with numpy_if_quicker(*table.x.shape):
            fit = fit_table(table, options)

    fit.saved.details["found"] |= {"notes": notes, "floor": options.resolve_min_published()}
    fit.saved.save(options.out)
    _print_summary(options, table, fit)


def _make_options(arguments: dict[str, Any]) -> FitOptions:
    """Make the options, with those that a model in --init brings, and a profile by default."""
    init = arguments.get("init", "auto")
    if init not in INITS:
        if not Path(init).expanduser().exists():
            raise FedkrError(f"--init is {init!r}. Give a model, or one of {', '.join(INITS)}.")
        arguments = with_warm_start_options(arguments)
    options = FitOptions.make(**arguments)
    check_describe_has_profile(options.profile, options.describe)
    return replace(options, profile=options.profile or "auto")


def _check_output(options: FitOptions) -> None:
    """Refuse an --out that is a folder, or a file that may well be the user's data."""
    out = options.out
    if Path(out).is_dir():
        raise FedkrError(f"{out} is a folder. Give --out the name of a file.")
    if Path(out).exists() and not (options.overwrite or is_pipe_or_device(out)):
        try:
            SavedModel.load(out)
        except FedkrError:
            raise FedkrError(
                f"{out} exists and is no model. Pass another --out, or --overwrite."
            ) from None


def _print_summary(options: FitOptions, table: Table, fit: PooledFit) -> None:
    saved = fit.saved
    n_rows = len(table.x)
    print(f"{_describe_model(fit)}: {n_rows:,} rows, {saved.n_features:,} features")
    print(inertia_line(fit.estimator.inertia_, n_rows))
    if "log_likelihood" in saved.details["found"]:
        print(likelihood_line(saved.details["found"]["log_likelihood"], n_rows))
    if options.uses_handwriting_features:
        print(f"         {PREPARED_INERTIA_NOTE}")

    if table.y is not None and (table.y.astype(str) != "").any():
        scores = label_scores(fit.labels, table.y)
        min_published = options.resolve_min_published()
        if has_rounded_scores(saved.study, min_published):
            n_labelled = count_labelled_rows(saved.study, options.label, n_rows)
            scores = round_label_scores(scores, n_labelled, min_published)
        print(labels_line(scores, score_format=label_score_format(saved.study, min_published)))

    print_study(saved.study, f"fedkr export {options.out} --table profile")
    print(f"saved    {options.out}")


def _describe_model(fit: PooledFit) -> str:
    estimator = fit.estimator
    if family := fit.saved.mixture_kind:
        if family in COVARIANCE_TYPES:
            family += " covariance"
        return f"mixture of {format_sets(estimator.sets_)}, {family}"
    return describe_model("exact", estimator.sets_, estimator.aggregator_, estimator.exact_search_)
