"""The model as the sites get it: with the same clusters, but not the exact mean of all the rows.

That mean, less each centre times its rows, is the sum of the rows that no centre holds. It may be
one patient's. With hidden sizes, it can be solved for those instead.
"""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.limits import parse_sets
from fedkr.storage.model_file import SavedModel
from fedkr.storage.study_results import Study

_CENTRES = ".centres"


def model_for_sites(saved: SavedModel) -> SavedModel:
    """The model itself, unless the study may withhold some rows or sizes."""
    study, scaling = saved.study, saved.scaling
    if study is None or not study.columns or not _may_withhold(saved, study):
        return saved
    means = np.array(study.columns)[:, 0]  # which are rounded
    if scaling.fill is not None:
        scaling = replace(scaling, fill=np.where(_filled(saved, study), scaling.fill, means))
    has_product = any(saved.select_size(sizes).model.is_product for sizes in saved.size_range)
    if has_product or not scaling.shift.any():  # a product's centres are no means
        return replace(saved, scaling=scaling)
    shift = np.where(saved.schema.is_indicator, scaling.shift, means)
    move = (scaling.shift - shift) / scaling.scale
    others = {
        name: _moved(Model(own, parse_sets(name.removesuffix(_CENTRES))), move).vectors
        for name, own in saved.other_sizes.items()
        if name.endswith(_CENTRES)
    }
    return replace(
        saved,
        model=_moved(saved.model, move),
        scaling=replace(scaling, shift=shift),
        other_sizes=saved.other_sizes | others,
    )


def _may_withhold(saved: SavedModel, study: Study) -> bool:
    """Only a profile of the clustered columns can show that no row was kept out."""
    lines = [line for size in study.sizes for line in size.profile]
    if study.min_published > 1 and {line.column for line in lines}.isdisjoint(
        saved.schema.column_titles
    ):
        return True
    return any(None in size.rows for size in study.sizes) or any(own.partial for own in lines)


def _filled(saved: SavedModel, study: Study) -> Array:
    """The features whose mean has stood in for a gap. Another would change those rows' clusters."""
    complete = {
        line.column
        for line in study.result_for().profile
        if line.cluster is None and line.missing == 0
    }
    filled = np.array([title not in complete for title in saved.schema.column_titles])
    return filled[saved.schema.feature_columns] & (not saved.schema.keeps_gaps)


def _moved(model: Model, move: Array) -> Model:
    """Rounded afresh, since the digits that the codec had cut would show the move."""
    vectors = model.vectors.copy()
    vectors[model.set_slice(0)] += move
    digits, powers = np.frexp(vectors)
    return model.replace(np.ldexp(digits.astype(np.float32).astype(np.float64), powers))
