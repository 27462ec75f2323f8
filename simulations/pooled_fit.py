"""Do the work of `fedkr fit` on one table: fit a model of each size, and study them."""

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

# The most groups that are studied as sites. More are taken to be writers or persons.
_MAX_SITES = 200


class PooledFit(NamedTuple):
    """A pooled fit holds the model of one size, as an estimator and as it will be saved."""

    estimator: KhatriRaoKMeans
    saved: SavedModel
    notes: Sequence[Warning] = ()  # held back, until it is known which size is chosen

    @property
    def labels(self) -> Array:
        """Return a number for each row's cluster, even where the cells have none."""
        model = self.saved.model
        if model.has_cell_numbers:
            return self.estimator.labels_
        _, positions = model.used_cells(self.estimator.labels_.T)
        return positions


def fit_table(table: Table, options: FitOptions) -> PooledFit:
    """Fit every size of --sets, and return the chosen one.

    Its saved model holds the study, and the other sizes.
    """
    _check_fittable(table, options)
    if is_sparse(table.x):
        options = replace(options, profile="off")
    warm_start = None if options.init in INITS else load_warm_start_model(options.init)
    x, schema, scaling = pooled_features(table, options, warm_start)
    if options.resolved_scale != "standard" and has_checkable_columns(schema) and not warm_start:
        _warn_about_dominant_column(x, schema, scaling)

    fits = _fit_all_sizes(table, x, schema, scaling, options, warm_start)

    # The study asks the same queries as in a federated run, of sites that live in this process.
    site_rows = _rows_of_each_site(table, options)

    def make_sites() -> list[PooledSite]:
        return [
            PooledSite(_site_table(table, rows), x[rows], schema, scaling, options)
            for rows in site_rows
        ]

    sites = InProcessAggregator(make_sites)
    best = _choose_size(fits, sites, options.seed, len(x))
    for held_note in best.notes:
        warnings.warn(held_note, stacklevel=1)

    saved = best.saved
    for fit in fits:
        if fit is not best:
            supported = fit.saved.arrays.get(SUPPORTED_KEY)
            saved.other_sizes.update(other_size_arrays(fit.saved.cluster_model(), supported))

    if options.wants_profile or options.fits_several_models or warm_start:
        study = empty_study(saved, len(x), len(site_rows), options.resolve_min_published())
        models = [
            best.estimator._prepare_for_refit(saved.select_size(sizes).cluster_model())
            for sizes in saved.size_range
        ]
        StudyRunner(sites.ask, options, schema, scaling).run(study, models)
        _finish_study(study, best, table, warm_start, options)
        saved = saved.with_study(study)

    table.check_unchanged()
    return PooledFit(best.estimator, saved)


def fit_size(
    table: Table,
    x: Array,
    schema: Schema,
    scaling: Scaling,
    options: FitOptions,
    warm_start: SavedModel | None,
    sets: Sizes | str,
    force_offsets: bool = False,
) -> PooledFit:
    """Fit one estimator with these `sets`, and hold back its warnings.

    `x` holds the table's features, of shape (n_rows, n_features), before `scaling`. Under
    --site-effects, `force_offsets` gives the sites offsets even if those gain little.
    """
    estimator = _make_estimator(options.strategy)
    shared_names = estimator.get_params().keys() & vars(options)
    params = {name: getattr(options, name) for name in shared_names}
    params["sets"] = sets
    params["random_state"] = options.seed
    params["missing"] = "keep" if options.keeps_gaps else "error"
    estimator.set_params(**params)

    if warm_start:
        estimator._warm_start_from(warm_start)
    estimator._given_scaling = scaling
    estimator._schema = schema
    if options.site_effects and table.groups is None:
        raise FedkrError(
            "--site-effects needs each row's site. Name its column with --site, or give a folder "
            "with a file for each site."
        )
    estimator._row_sites = table.groups if options.site_effects else None
    estimator._force_offsets = force_offsets

    with warnings.catch_warnings(record=True) as caught:
        saved = estimator.fit(x)._to_saved_model()
    if estimator._has_offsets:
        saved.details["site_effects"] = True
    saved = replace(saved, schema=schema, reading_options=options.reading_options())
    return PooledFit(estimator, saved, [cast(Warning, warning.message) for warning in caught])


def _check_fittable(table: Table, options: FitOptions) -> None:
    if not len(table.x):
        raise FedkrError(f"{table.name} has 0 rows. Give it data.")
    if options.aggregator == "auto" and len(options.size_range) > 1:
        raise FedkrError("A range of --sets has one aggregator. Give --aggregator sum or product.")
    check_sparse_supported(table, options)


def _warn_about_dominant_column(x: Array, schema: Schema, scaling: Scaling) -> None:
    # The moments are counts, means and sums of squares, so each scales by its own power.
    scales = np.broadcast_to(scaling.scale, x.shape[1])
    scaled_moments = column_moments(x) / scales ** [[0], [1], [2]]
    for diagnostic in diagnose_dominant_column(scaled_moments, schema.feature_names):
        note(str(diagnostic))


def _fit_all_sizes(
    table: Table,
    x: Array,
    schema: Schema,
    scaling: Scaling,
    options: FitOptions,
    warm_start: SavedModel | None,
) -> list[PooledFit]:
    """Return a fit for each size, or a single one where the estimator chooses the size itself."""
    fit_sets = partial(fit_size, table, x, schema, scaling, options, warm_start)
    # A mixture fits a whole range at once, since its sizes must share one floor on variances.
    if options.auto_sets or registry.mixture_family(options.strategy):
        fits = [fit_sets(options.sets)]
    else:
        fits = [fit_sets(sizes) for sizes in options.size_range]

    # Sizes must be compared alike, so if one has offsets, all get them.
    if any(fit.estimator._has_offsets for fit in fits):
        for index, fit in enumerate(fits):
            if not fit.estimator._has_offsets:
                fits[index] = fit_sets(fit.saved.model.sizes, force_offsets=True)
    return fits


def _make_estimator(strategy: str) -> KhatriRaoKMeans:
    if strategy == "exact":
        return KhatriRaoKMeans()
    if strategy == "mixture":
        return Mixture()
    if family := registry.mixture_family(strategy):
        return Mixture(family=family)
    raise FedkrError(f"{strategy} is no mixture, so only `fedkr simulate` can run it.")


def _rows_of_each_site(table: Table, options: FitOptions) -> list[Array]:
    """Return the numbers of each site's rows. A --group is no site, unless it has an offset."""
    groups_may_be_sites = options.site_effects or options.site or not options.group
    if table.groups is not None and groups_may_be_sites:
        site_rows = rows_by_site(table.groups)
        if options.site_effects or len(site_rows) <= _MAX_SITES:
            return site_rows
    return [np.arange(len(table.x))]


def _site_table(table: Table, rows: Array) -> Table:
    name = None if table.groups is None else str(table.groups[rows[0]])
    return replace(table, mapped=None).select(rows, name)


def _choose_size(
    fits: list[PooledFit], sites: InProcessAggregator, seed: int, n_rows: int
) -> PooledFit:
    """Return the fit whose size the study's criterion prefers."""
    if len(fits) == 1:
        return fits[0]
    cell_moments = collect_cell_moments(sites.ask, [fit.saved.cluster_model() for fit in fits])
    separations = measure_separation(sites.ask, cell_moments, seed)
    return fits[best_size_index(separations, n_rows)]


def _finish_study(
    study: Study, best: PooledFit, table: Table, warm_start: SavedModel | None, options: FitOptions
) -> None:
    """Add to the study what the fit itself knows, and give the study's notes."""
    size_result = study.result_for()
    model = best.saved.model
    has_several_sizes = len(study.sizes) > 1
    study.criterion = selection_criterion(best.saved.cluster_model()) if has_several_sizes else ""
    size_result.inertia = best.estimator.inertia_

    classes = ProfileVariable.from_column(table.y, len(table.x), as_levels=True).values
    has_class = np.isfinite(classes)
    if has_class.any():
        known_classes = classes[has_class].astype(np.int64)
        contingency = Contingency.from_labels(best.labels[has_class], known_classes)
        scores_by_set = label_scores_by_set(model, contingency) if model.has_cell_numbers else []
        add_label_scores(study, [contingency.scores(), *scores_by_set], options.label)
    if warm_start:
        add_distances_from_init(study, warm_start, model, options)

    may_deny_clusters = has_several_sizes or study.resamples > 0
    for message in verdicts.diagnostics(study, size_result, may_deny_clusters=may_deny_clusters):
        note(message)
