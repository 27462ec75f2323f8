"""What `fedkr fit` does with one table: a model for each size, and the study of them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from fedkr import FedkrError, KhatriRaoKMeans, Mixture, registry
from fedkr.core.em.pooled import rows_by_site
from fedkr.core.metrics import Contingency
from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, column_moments
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.moments import pooled_features
from fedkr.data.features.variables import ProfileVariable
from fedkr.data.features.warm_start import load_warm_start_model
from fedkr.data.row_checks import check_sparse_supported
from fedkr.data.sites.column_diagnostics import diagnose_dominant_column, has_checkable_columns
from fedkr.data.table import Table
from fedkr.limits import Sizes
from fedkr.notes import note
from fedkr.queries.in_process import InProcessAggregator, PooledSite
from fedkr.settings import INITS
from fedkr.storage.model_file import SUPPORTED_KEY, SavedModel, other_size_arrays
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import Study
from fedkr.study import verdicts
from fedkr.study.runner import (
    StudyRunner,
    add_distances_from_init,
    add_label_scores,
    empty_study,
    label_scores_by_set,
)
from fedkr.study.separation import (
    best_size_index,
    collect_cell_moments,
    measure_separation,
    selection_criterion,
)
from simulations.options import FitOptions

_MOST_SITES = 200  # more groups are writers or persons


class PooledFit(NamedTuple):
    """One size's."""

    estimator: KhatriRaoKMeans
    saved: SavedModel
    notes: Sequence[Warning] = ()  # held back, until it is known which size is chosen

    @property
    def labels(self) -> Array:
        """A number for each row's cluster, even where the cells have none."""
        model, estimator = self.saved.model, self.estimator
        return (
            estimator.labels_
            if model.has_cell_numbers
            else model.used_cells(estimator.labels_.T)[1]
        )


def fit_table(table: Table, own: FitOptions) -> PooledFit:
    """The chosen size. Its model holds the study, and the other sizes."""
    if not len(table.x):
        raise FedkrError(f"{table.name} has 0 rows. Give it data.")
    if own.aggregator == "auto" and len(own.size_range) > 1:
        raise FedkrError("A range of --sets has one aggregator. Give --aggregator sum or product.")
    check_sparse_supported(table, own)
    own = replace(own, profile="off") if is_sparse(table.x) else own
    first = None if own.init in INITS else load_warm_start_model(own.init)
    x, schema, scaling = pooled_features(table, own, first)
    if own.resolved_scale != "standard" and has_checkable_columns(schema) and not first:
        scaled = column_moments(x) / np.broadcast_to(scaling.scale, x.shape[1]) ** [[0], [1], [2]]
        for doubt in diagnose_dominant_column(scaled, schema.feature_names):
            note(str(doubt))
    fit = partial(fit_size, table, x, schema, scaling, own, first)
    # A mixture fits a whole range at once, since its sizes must share one floor on variances.
    at_once = own.auto_sets or registry.mixture_family(own.strategy)
    each = [fit(own.sets)] if at_once else list(map(fit, own.size_range))
    if any(fitted.estimator._has_offsets for fitted in each):  # sizes must be compared alike
        each = [f if f.estimator._has_offsets else fit(f.saved.model.sizes, True) for f in each]
    sites = _sites(table, own)
    ask = InProcessAggregator(
        lambda: [PooledSite(_part(table, rows), x[rows], schema, scaling, own) for rows in sites]
    ).ask
    best = each[0]
    if len(each) > 1:
        cells = collect_cell_moments(ask, [fitted.saved.cluster_model() for fitted in each])
        best = each[best_size_index(measure_separation(ask, cells, own.seed), len(x))]
    saved = best.saved
    for held in best.notes:
        warnings.warn(held, stacklevel=1)
    for other in (fitted.saved for fitted in each if fitted is not best):
        saved.other_sizes.update(
            other_size_arrays(other.cluster_model(), other.arrays.get(SUPPORTED_KEY))
        )
    if own.wants_profile or own.fits_several_models or first:
        study = empty_study(saved, len(x), len(sites), own.resolve_min_published)
        candidates = (saved.select_size(sizes).cluster_model() for sizes in saved.size_range)
        models = list(map(best.estimator._prepare_for_refit, candidates))
        StudyRunner(ask, own, schema, scaling).run(study, models)
        _finish(study, best, table, first, own)
        saved = saved.with_study(study)
    table.check_unchanged()
    return PooledFit(best.estimator, saved)


def fit_size(
    table: Table,
    x: Array,
    schema: Schema,
    scaling: Scaling,
    own: FitOptions,
    first: SavedModel | None,
    sets: Sizes | str,
    insists: bool = False,
) -> PooledFit:
    estimator = _estimator_for(own.strategy)
    params = {name: getattr(own, name) for name in estimator.get_params().keys() & vars(own)}
    params |= {"sets": sets, "random_state": own.seed}
    params["missing"] = "keep" if own.keeps_gaps else "error"
    estimator.set_params(**params)
    if first:
        estimator._warm_start_from(first)
    estimator._given_scaling, estimator._schema = scaling, schema
    if own.site_effects and table.groups is None:
        raise FedkrError(
            "--site-effects needs each row's site. Name its column with --site, or give a folder "
            "with a file for each site."
        )
    estimator._row_sites = table.groups if own.site_effects else None
    estimator._force_offsets = insists
    with warnings.catch_warnings(record=True) as caught:
        saved = estimator.fit(x)._to_saved_model()
    saved.details.update({"site_effects": True} if estimator._has_offsets else {})
    saved = replace(saved, schema=schema, reading_options=own.reading_options())
    return PooledFit(estimator, saved, [cast(Warning, warning.message) for warning in caught])


def _estimator_for(strategy: str) -> KhatriRaoKMeans:
    if strategy == "exact":
        return KhatriRaoKMeans()
    if strategy == "mixture":
        return Mixture()
    if family := registry.mixture_family(strategy):
        return Mixture(family=family)
    raise FedkrError(f"{strategy} is no mixture, so only `fedkr simulate` can run it.")


def _sites(table: Table, own: FitOptions) -> list[Array]:
    """The numbers of each site's rows. A --group is no site, unless it has an offset."""
    if table.groups is not None and (own.site_effects or not own.group or own.site):
        sites = rows_by_site(table.groups)
        if own.site_effects or len(sites) <= _MOST_SITES:
            return sites
    return [np.arange(len(table.x))]


def _part(table: Table, rows: Array) -> Table:
    name = None if table.groups is None else str(table.groups[rows[0]])
    return replace(table, mapped=None).select(rows, name)


def _finish(
    study: Study, best: PooledFit, table: Table, first: SavedModel | None, own: FitOptions
) -> None:
    size, model = study.result_for(), best.saved.model
    study.criterion = (
        selection_criterion(best.saved.cluster_model()) if len(study.sizes) > 1 else ""
    )
    size.inertia = best.estimator.inertia_
    classes = ProfileVariable.from_column(table.y, len(table.x), as_levels=True).values
    if (scored := np.isfinite(classes)).any():
        labelled = Contingency.from_labels(best.labels[scored], classes[scored].astype(np.int64))
        by_set = label_scores_by_set(model, labelled) if model.has_cell_numbers else []
        add_label_scores(study, [labelled.scores(), *by_set], own.label)
    if first:
        add_distances_from_init(study, first, model, own)
    for remark in verdicts.diagnostics(
        study, size, judging=len(study.sizes) > 1 or study.resamples > 0
    ):
        note(remark)
