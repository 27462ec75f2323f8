"""fedkr fit"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fedkr import FedkrError
from fedkr.core.em.covariances import COVARIANCES
from fedkr.core.metrics import label_scores
from fedkr.core.search.devices import numpy_if_quicker
from fedkr.data.sources import load_table
from fedkr.data.table import Table
from fedkr.errors import notes_kept_in
from fedkr.limits import format_sets
from fedkr.settings import INITS
from fedkr.storage.atomic import is_stream
from fedkr.storage.model_file import SavedModel
from fedkr.study.rounding import has_rough_scores, rough_scores
from simulations.cli.outcome import print_study
from simulations.options import FitOptions
from simulations.pooled_fit import Fitted, fit_table
from simulations.reporting.formatting import (
    PREPARED,
    inertia_line,
    labels_line,
    likelihood_line,
    score_form,
)
from simulations.study_options import check_profile, with_model


def run(options: dict[str, Any]) -> None:
    if (init := options.get("init", "auto")) not in INITS:
        if not Path(init).expanduser().exists():
            raise FedkrError(f"--init is {init!r}. Give a model, or one of {', '.join(INITS)}.")
        options = with_model(options)
    own = FitOptions.make(**options)
    check_profile(own.profile, own.describe)
    own = replace(own, profile=own.profile or "auto")
    if Path(own.out).is_dir():
        raise FedkrError(f"{own.out} is a folder. Give --out the name of a file.")
    if Path(own.out).exists() and not (own.overwrite or is_stream(own.out)):
        try:
            SavedModel.load(own.out)
        except FedkrError:  # it may well be the user's data
            raise FedkrError(
                f"{own.out} exists and is no model. Pass another --out, or --overwrite."
            ) from None
    with notes_kept_in(notes := list[str]()):
        table = load_table(own)
        with numpy_if_quicker(*table.x.shape):
            fitted = fit_table(table, own)
    fitted.saved.details["found"] |= {"notes": notes, "floor": own.least_published}
    fitted.saved.save(own.out)
    _print_outcome(own, table, fitted)


def _print_outcome(own: FitOptions, table: Table, fitted: Fitted) -> None:
    (estimator, saved, _), rows = fitted, len(table.x)
    search = "exact" if estimator.exact_search_ else "approximate"
    kind = f"{format_sets(estimator.sets_)} {estimator.aggregator_}, {search} search"
    if family := saved.mixture_kind:
        family += " covariance" if family in COVARIANCES else ""
        kind = f"mixture of {format_sets(estimator.sets_)}, {family}"
    print(f"{kind}: {rows:,} rows, {saved.features:,} features")
    print(inertia_line(estimator.inertia_, rows))
    if "log_likelihood" in saved.details["found"]:
        print(likelihood_line(saved.details["found"]["log_likelihood"], rows))
    if own.prepares:
        print(f"         {PREPARED}")
    if table.y is not None and (table.y.astype(str) != "").any():
        scores = label_scores(fitted.labels, table.y)
        floor = own.least_published
        if has_rough_scores(saved.study, floor):
            scores = rough_scores(scores, rows, floor)
        print(labels_line(scores, form=score_form(saved.study, floor)))
    print_study(saved.study, f"fedkr export {own.out} --table profile")
    print(f"saved    {own.out}")
