import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fedkr import KhatriRaoKMeans, Mixture, NaiveKhatriRaoKMeans
from tests.support import blobs


@pytest.mark.sampled(30)
@pytest.mark.notes("can't bear a full covariance")
@parametrize_with_checks(
    [
        KhatriRaoKMeans(),
        KhatriRaoKMeans((2, 2), "product", n_init=2),
        NaiveKhatriRaoKMeans((2, 2), n_init=2),
        Mixture(3, n_init=1),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), KhatriRaoKMeans(n_init=1, random_state=0))
    search = GridSearchCV(pipeline, {"khatriraokmeans__sets": [(1, 2), (3, 3)]}, cv=2)
    assert search.fit(blobs()[0]).best_params_ == {"khatriraokmeans__sets": (3, 3)}


def test_transform_score_and_names():
    frame = pd.DataFrame(blobs()[0], columns=list("abcd"))
    est = (
        KhatriRaoKMeans((2, 3), n_init=1, random_state=0).set_output(transform="pandas").fit(frame)
    )
    distances = est.transform(frame)
    expected = np.linalg.norm(frame.to_numpy()[:, None] - est.cluster_centers_, axis=2)
    np.testing.assert_allclose(distances, expected)
    np.testing.assert_allclose(est.score(frame), -(expected.min(axis=1) ** 2).sum())
    np.testing.assert_array_equal(est.predict_sets(frame) @ [3, 1], expected.argmin(axis=1))
    assert (list(est.feature_names_in_), distances.columns[-1]) == (
        list("abcd"),
        "khatriraokmeans5",
    )
