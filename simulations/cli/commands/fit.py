"""fedkr fit"""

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
from fedkr.study.rounding import has_rounded_scores, round_label_scores
from simulations.cli.run_summary import print_study
from simulations.command_defaults import check_describe_has_profile, with_warm_start_options
from simulations.options import FitOptions
from simulations.pooled_fit import PooledFit, fit_table
from simulations.reporting.formatting import (
    PREPARED_INERTIA_NOTE,
    inertia_line,
    label_score_format,
    labels_line,
    likelihood_line,
)


def run(options: dict[str, Any]) -> None:
    if (init := options.get("init", "auto")) not in INITS:
        if not Path(init).expanduser().exists():
            raise FedkrError(f"--init is {init!r}. Give a model, or one of {', '.join(INITS)}.")
        options = with_warm_start_options(options)
    own = FitOptions.make(**options)
    check_describe_has_profile(own.profile, own.describe)
    own = replace(own, profile=own.profile or "auto")
    if Path(own.out).is_dir():
        raise FedkrError(f"{own.out} is a folder. Give --out the name of a file.")
    if Path(own.out).exists() and not (own.overwrite or is_pipe_or_device(own.out)):
        try:
            SavedModel.load(own.out)
        except FedkrError:  # it may well be the user's data
            raise FedkrError(
                f"{own.out} exists and is no model. Pass another --out, or --overwrite."
            ) from None
    with record_notes(notes := list[str]()):
        table = load_pooled_table(own)
        with numpy_if_quicker(*table.x.shape):
            fitted = fit_table(table, own)
    fitted.saved.details["found"] |= {"notes": notes, "floor": own.resolve_min_published}
    fitted.saved.save(own.out)
    _print_outcome(own, table, fitted)


def _print_outcome(own: FitOptions, table: Table, fitted: PooledFit) -> None:
    (estimator, saved, _), rows = fitted, len(table.x)
    search = "exact" if estimator.exact_search_ else "approximate"
    kind = f"{format_sets(estimator.sets_)} {estimator.aggregator_}, {search} search"
    if family := saved.mixture_kind:
        family += " covariance" if family in COVARIANCE_TYPES else ""
        kind = f"mixture of {format_sets(estimator.sets_)}, {family}"
    print(f"{kind}: {rows:,} rows, {saved.features:,} features")
    print(inertia_line(estimator.inertia_, rows))
    if "log_likelihood" in saved.details["found"]:
        print(likelihood_line(saved.details["found"]["log_likelihood"], rows))
    if own.uses_handwriting_features:
        print(f"         {PREPARED_INERTIA_NOTE}")
    if table.y is not None and (table.y.astype(str) != "").any():
        scores = label_scores(fitted.labels, table.y)
        floor = own.resolve_min_published
        if has_rounded_scores(saved.study, floor):
            scores = round_label_scores(scores, rows, floor)
        print(labels_line(scores, form=label_score_format(saved.study, floor)))
    print_study(saved.study, f"fedkr export {own.out} --table profile")
    print(f"saved    {own.out}")
