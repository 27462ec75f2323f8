"""--prepare handwriting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageDraw
from sklearn.datasets import load_digits

from fedkr import FedkrError, load
from fedkr.core.handwriting import gradient_features, gradient_histograms, normalise_images
from fedkr.core.metrics import label_scores
from fedkr.storage.model_file import SavedModel
from simulations import fit_federated, simulate
from simulations.reporting.plots.handwriting_images import reconstruct_handwriting
from simulations.reporting.plots.protocentroids import protocentroid_figure

LETTERS = {
    "L": [[(0, 0), (0, 1), (0.7, 1)]],
    "T": [[(0, 0), (0.8, 0)], [(0.4, 0), (0.4, 1)]],
    "V": [[(0, 0), (0.4, 1), (0.8, 0)]],
    "Z": [[(0, 0), (0.7, 0), (0, 1), (0.7, 1)]],
}


def written(letter, left=8, top=5, size=17, slant=0.0):
    draw = ImageDraw.Draw(image := Image.new("L", (112, 112)))
    for stroke in LETTERS[letter]:
        points = [
            (4 * (left + size * (x + slant * (0.5 - y))), 4 * (top + size * y)) for x, y in stroke
        ]
        draw.line(points, 255, round(size / 2))
    return np.array(image.reduce(4)).ravel()


@pytest.fixture(scope="module")
def letters():
    rng = np.random.default_rng(0)
    y = rng.choice(list(LETTERS), 240)
    looks = rng.uniform([4, 2, 10, -0.3], [12, 9, 16, 0.3], (240, 4))
    return np.array([written(letter, *look) for letter, look in zip(y, looks, strict=True)]), y


def test_place_size_and_slant_matter_far_less_than_the_letter():
    for letter in LETTERS:
        moved = [written(letter, 12, 9, 12), written(letter, slant=0.3)]
        own, *others = gradient_features(
            np.array([written(letter), *moved, *map(written, LETTERS)])
        )
        gaps = np.linalg.norm(others - own, axis=1)
        assert gaps[:2].max() < 0.5 * np.sort(gaps[2:])[1]


def test_polarity_and_units_make_no_difference_and_a_blank_has_no_strokes(letters):
    x = letters[0][:20].astype(float)
    features = gradient_features(x)
    for other in (255 - x, x / 255, 1e-9 * x - 3e-9, 1e90 * x):
        np.testing.assert_allclose(gradient_features(other), features, atol=2e-3)
    np.testing.assert_allclose(np.linalg.norm(features, axis=1), 1, rtol=1e-5)
    assert not gradient_features(np.array([np.zeros(784), np.full(784, 255)])).any()


def test_an_images_features_do_not_depend_on_the_others(letters):
    np.testing.assert_array_equal(
        gradient_features(letters[0][7:]), gradient_features(letters[0])[7:]
    )


def test_a_sketch_shows_its_own_letter():
    images = normalise_images(np.array(list(map(written, LETTERS))).reshape(-1, 28, 28) / 255)
    alike = np.corrcoef(
        1 - reconstruct_handwriting(gradient_histograms(images)), images.reshape(4, -1)
    )[:4, 4:]
    assert (alike.argmax(axis=1).tolist(), alike.diagonal().min() > 0.7) == ([0, 1, 2, 3], True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strategy": "fkm"},
        {"strategy": "kfed", "scale": "max"},
        {"secure": True, "scale": "standard", "holdout": 0.2},
        {"epsilon": 5000, "bounds": "0:255", "rounds": 12},
    ],
)
@pytest.mark.notes("This simulation", "Expect noise")
def test_sites_of_either_polarity_find_the_letters_and_the_model_takes_raw_images(letters, options):
    x, y = letters
    sites = [x[:80], 255 - x[80:160], x[160:] / 255]
    model = fit_federated(sites, sets=4, prepare="handwriting", **{"rounds": 3} | options)
    assert label_scores(model.labels_, y)["acc"] > 0.95
    assert model.predict(x).tolist() == model.labels_.tolist()
    assert (model.n_features_in_, model.cluster_centers_.shape) == (784, (4, 200))


def test_a_deep_strategy(letters):
    pytest.importorskip("torch")
    options = {"strategy": "dkm", "hidden": "32", "rounds": 4, "clients": 2, "sets": 4}
    model = fit_federated(letters[0], prepare="handwriting", **options)
    assert -model.score(letters[0]) == pytest.approx(model.inertia_, rel=1e-4)


@pytest.mark.slow
@pytest.mark.notes("no value to go by")
def test_the_commands(letters, cli):
    x, y = letters
    frame = pd.DataFrame(x).add_prefix("pixel_").assign(letter=y)
    frame.to_csv("letters.csv", index=False)
    printed = cli("fit letters.csv --label letter --prepare handwriting --sets 4 --n-init 2")
    assert ("acc 1.000" in printed.out, "not on the pixels" in printed.out) == (True, True)
    gappy = frame.iloc[:, ::-1].astype({"pixel_5": float})
    gappy.loc[3, "pixel_5"] = np.nan
    gappy.to_csv("new.csv", index=False)
    cli("predict model.npz new.csv --missing drop --out labelled.csv")
    clusters = pd.read_csv("labelled.csv").cluster
    assert clusters.drop(3).tolist() == np.delete(load("model.npz").predict(x), 3).tolist()
    assert np.isnan(clusters[3])
    assert "gradient_45_row_2_column_1" in cli("export model.npz").out
    cli("plot model.npz --protocentroids")
    assert Path("figure.png").exists()


def test_a_cell_without_rows_gets_no_picture(letters):
    simulate(letters[0], prepare="handwriting", sets="3x2", rounds=1, clients=2, out="run")
    figure = protocentroid_figure(SavedModel.load("run"), pd.DataFrame({"cluster": [0, 3, 4]}))
    sheet = max((image.get_array() for axes in figure.axes for image in axes.images), key=np.size)
    step = (len(sheet) + 1) // 3
    assert np.flatnonzero(~sheet.mask[::step, ::step]).tolist() == [0, 3, 4]


def test_rows_that_are_no_images_are_refused(letters):
    rng, run = np.random.default_rng(0), {"prepare": "handwriting", "sets": 2, "rounds": 1}
    assert len(simulate(load_digits().data[:100], clients=2, **run)) == 1
    for rows, cause in (
        (rng.random((50, 30)), "30 columns"),
        (rng.random((50, 64)), "no more alike"),
    ):
        with pytest.raises(FedkrError, match=cause):
            simulate(rows, clients=2, **run)
    with pytest.raises(FedkrError, match="differ from those of"):
        simulate([letters[0], load_digits().data], **run)
