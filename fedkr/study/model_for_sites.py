"""Give the sites a model with the same clusters, but without the exact mean of all the rows.

That mean, less each centre times its rows, is the sum of the rows that no centre holds, which may
be one patient's. Where clusters' sizes are hidden, it can be solved for those instead.
"""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.limits import parse_sets
from fedkr.storage.model_file import SavedModel
from fedkr.storage.study_results import Study

# How the name of another size's protocentroids ends, in `SavedModel.other_sizes`.
_CENTRES_SUFFIX = ".centres"


def model_for_sites(saved: SavedModel) -> SavedModel:
    """Return the model with the study's rounded means in its scaling, and its centres to match.

    The model is returned as it is, unless the study may withhold some rows or clusters' sizes.
    """
    study = saved.study
    if study is None or not study.columns or not _may_withhold(saved, study):
        return saved

    rounded_means = np.array(study.columns)[:, 0]
    scaling = saved.scaling
    if scaling.fill is not None:
        fill = np.where(_is_imputed(saved, study), scaling.fill, rounded_means)
        scaling = replace(scaling, fill=fill)

    # A product's centres are no means.
    has_product = any(saved.select_size(sizes).model.is_product for sizes in saved.size_range)
    if has_product or not scaling.shift.any():
        return replace(saved, scaling=scaling)

    shift = np.where(saved.schema.is_indicator, scaling.shift, rounded_means)
    displacement = (scaling.shift - shift) / scaling.scale
    other_centres = {}
    for name, vectors in saved.other_sizes.items():
        if name.endswith(_CENTRES_SUFFIX):
            model = Model(vectors, parse_sets(name.removesuffix(_CENTRES_SUFFIX)))
            other_centres[name] = _translate(model, displacement).vectors
    return replace(
        saved,
        model=_translate(saved.model, displacement),
        scaling=replace(scaling, shift=shift),
        other_sizes=saved.other_sizes | other_centres,
    )


def _may_withhold(saved: SavedModel, study: Study) -> bool:
    """Return whether the study may have kept some rows out, or hides some cluster's size.

    Only a profile of the clustered columns can show that no row was kept out.
    """
    records = [record for size in study.sizes for record in size.profile]
    profiled_titles = {record.column for record in records}
    if study.min_published > 1 and profiled_titles.isdisjoint(saved.schema.column_titles):
        return True
    hides_a_size = any(None in size.rows for size in study.sizes)
    return hides_a_size or any(record.partial for record in records)


def _is_imputed(saved: SavedModel, study: Study) -> Array:
    """Mark the features whose mean may have stood in for a gap.

    Another value in its place would change those rows' clusters.
    """
    schema = saved.schema
    complete_titles = {
        record.column
        for record in study.result_for().profile
        if record.cluster is None and record.missing == 0
    }
    may_have_gaps = np.array([title not in complete_titles for title in schema.column_titles])
    return may_have_gaps[schema.feature_columns] & (not schema.keeps_gaps)


def _translate(model: Model, displacement: Array) -> Model:
    """Add `displacement`, in scaled units, to every centroid of a model whose sets are summed.

    The result is rounded afresh, since the digits that the codec had cut would show `displacement`.
    """
    vectors = model.vectors.copy()
    vectors[model.set_slice(0)] += displacement
    mantissas, exponents = np.frexp(vectors)
    rounded_mantissas = mantissas.astype(np.float32).astype(np.float64)
    return model.replace(np.ldexp(rounded_mantissas, exponents))
