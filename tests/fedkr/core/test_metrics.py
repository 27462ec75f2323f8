import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from sklearn import metrics

from fedkr.core.metrics import Contingency, label_scores


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 4)), min_size=1, max_size=60))
def test_scores_equal_scikit_learns(pairs):
    labels, truth = np.array(pairs).T
    table = metrics.cluster.contingency_matrix(truth, labels)
    expected = {
        "ari": metrics.adjusted_rand_score(truth, labels),
        "nmi": metrics.normalized_mutual_info_score(truth, labels),
        "acc": table[linear_sum_assignment(-table)].sum() / len(pairs),
        "purity": table.max(axis=0).sum() / len(pairs),
    }
    assert label_scores(labels * 2**55, truth) == pytest.approx(expected, abs=1e-9)
    halves = [
        Contingency.from_labels(labels[part], truth[part]) for part in (slice(3), slice(3, None))
    ]
    assert Contingency.merge(halves).scores() == pytest.approx(expected, abs=1e-9)
