"""Measure the ARI with gaps, site effects and mixtures. Give the folder of the real federations."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from fedkr.core.model import Array
from fedkr.estimators.base import BaseClusterer
from simulations import fit_federated
from simulations.reporting.formatting import print_table, readable_bytes

# Made-up data is drawn with so many seeds.
_N_DRAWS = 5
_HEART_CATEGORIES = ["sex", "chest_pain", "blood_sugar", "ecg", "angina", "slope", "thal"]

# Any data that `fit_federated` takes, and its rows' true classes.
_LabelledData = tuple[Any, Array]


def main(folder: str) -> None:
    """Print one table, of the made-up federations and then the real ones."""
    warnings.simplefilter("ignore")
    rows = [
        *_panel_rows(),
        *_long_cluster_rows(),
        *_site_effect_rows(Path(folder)),
        *_heart_rows(Path(folder, "heart")),
    ]
    print_table(["Run", "Open", "Masked", "Sets", "Bytes, open"], rows)


def _panel_rows() -> Iterator[list[str]]:
    """Yield the table's rows for sites that each measure another panel of the columns."""
    cases = []
    true_centre_scores = []
    for seed in range(_N_DRAWS):
        sites, y, centres = _draw_panels(np.random.default_rng(seed))
        cases.append((sites, y))
        distances = np.nansum((np.vstack(sites)[:, None] - centres) ** 2, axis=2)
        true_centre_scores.append(adjusted_rand_score(y, distances.argmin(axis=1)))

    for missing in ("mean", "keep"):
        yield _federated_row(f"panels, --missing {missing}", cases, sets=6, missing=missing)
    yield _peer_row("panels, true centres", true_centre_scores)


def _draw_panels(rng: np.random.Generator) -> tuple[list[Array], Array, Array]:
    """Draw six sites of 200 rows that each lack 9 of 16 columns, the labels, and the true centres.

    A column that all the sites lack is left out.
    """
    centres = 2 * rng.normal(size=(6, 16))
    labels = rng.integers(6, size=1200)
    sites = np.split(centres[labels] + rng.normal(size=(1200, 16)), 6)
    for x in sites:
        lacking = rng.permutation(16)[:9]
        x[:, lacking] = np.nan
    is_measured = ~np.isnan(np.vstack(sites)).all(axis=0)
    return [x[:, is_measured] for x in sites], labels, centres[:, is_measured]


def _long_cluster_rows() -> Iterator[list[str]]:
    """Yield the table's rows for clusters that are far from round."""
    cases = [_draw_long_clusters(np.random.default_rng(seed)) for seed in range(_N_DRAWS)]
    yield _federated_row("long, k-means", cases, sets=5, clients=4)
    yield _federated_row("long, mixture, auto", cases, strategy="mixture", clients=4)

    pooled = GaussianMixture(5, n_init=10, random_state=0)
    scores = [adjusted_rand_score(y, pooled.fit_predict(x)) for x, y in cases]
    yield _peer_row("long, scikit-learn", scores)


def _draw_long_clusters(rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw five clusters in four columns, eight times as long as wide, of 60 to 900 rows."""
    labels = rng.permutation(np.repeat(range(5), [900, 500, 300, 150, 60]))
    rotations, _ = np.linalg.qr(rng.normal(size=(5, 4, 4)))
    axes = rotations * np.array([4, 0.5, 0.5, 0.5])[:, None]
    noise = np.einsum("ij,ijk->ik", rng.normal(size=(len(labels), 4)), axes[labels])
    centres = 4 * rng.normal(size=(5, 4))
    return centres[labels] + noise, labels


def _site_effect_rows(folder: Path) -> Iterator[list[str]]:
    """Yield the table's rows for two real federations, without and with site effects."""
    for name in ("ecoli", "cell_lines"):
        path = folder / f"{name}.npz"
        with np.load(path) as file:
            cases = [(path, file["y"])]
            n_sites = len(set(file["writer"]))
        for site_effects in (False, True):
            title = f"{name}, --site-effects" if site_effects else name
            yield _federated_row(
                title, cases, sets=2, clients=n_sites, missing="keep", site_effects=site_effects
            )


def _heart_rows(folder: Path) -> Iterator[list[str]]:
    """Yield the table's rows for the heart disease data, which has a CSV file for each hospital."""
    hospitals = [pd.read_csv(path) for path in sorted(folder.glob("*.csv"))]
    frame = pd.concat(hospitals, ignore_index=True)
    is_ill = frame.pop("diagnosis").to_numpy() > 0

    cases = [(folder, is_ill)]
    options = {
        "sets": 2,
        "scale": "standard",
        "na": "cholesterol=0",
        "exclude": "diagnosis",
        "categorical": ",".join(_HEART_CATEGORIES),
    }
    for strategy, missing in (("exact", "mean"), ("exact", "keep"), ("mixture", "keep")):
        title = f"heart, {strategy}, --missing {missing}"
        yield _federated_row(title, cases, strategy=strategy, missing=missing, **options)
    yield _peer_row("heart, StepMix", [adjusted_rand_score(is_ill, _stepmix_labels(frame))])


def _stepmix_labels(frame: pd.DataFrame) -> Array:
    """Cluster the heart data with StepMix, after recoding the `frame` in place.

    StepMix's mixed model for rows with gaps has diagonal covariances.
    """
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    frame["cholesterol"] = frame.cholesterol.where(frame.cholesterol != 0)
    numeric = [name for name in frame if name not in _HEART_CATEGORIES]
    frame[numeric] = (frame[numeric] - frame[numeric].mean()) / frame[numeric].std()
    frame[_HEART_CATEGORIES] = frame[_HEART_CATEGORIES].rank(method="dense") - 1

    x, measurement = get_mixed_descriptor(
        frame, continuous_nan=numeric, categorical_nan=_HEART_CATEGORIES
    )
    model = StepMix(2, measurement=measurement, n_init=10, random_state=0, progress_bar=0).fit(x)
    return np.asarray(model.predict(x))


def _federated_row(title: str, cases: list[_LabelledData], **options: Any) -> list[str]:
    """Fit each case in the open and under masks, and return the table's row of their means.

    The sets are those that the masked runs ended with, and the bytes are those of the open runs.
    """
    open_models = [fit_federated(data, secure=False, **options) for data, _ in cases]
    masked_models = [fit_federated(data, secure=True, **options) for data, _ in cases]

    sets = {"x".join(map(str, model.sets_)) for model in masked_models}
    mean_bytes = np.mean([_bytes_both_ways(model) for model in open_models]).item()
    return [
        title,
        f"{_mean_ari(open_models, cases):.2f}",
        f"{_mean_ari(masked_models, cases):.2f}",
        ", ".join(sorted(sets)),
        readable_bytes(mean_bytes),
    ]


def _peer_row(title: str, scores: list[float]) -> list[str]:
    return [title, f"{np.mean(scores):.2f}", "", "", ""]


def _mean_ari(models: list[BaseClusterer], cases: list[_LabelledData]) -> float:
    pairs = zip(models, cases, strict=True)
    return np.mean([adjusted_rand_score(y, model.labels_) for model, (_, y) in pairs]).item()


def _bytes_both_ways(model: BaseClusterer) -> int:
    return model.rounds_.bytes_up.iloc[-1] + model.rounds_.bytes_down.iloc[-1]


if __name__ == "__main__":
    main(*sys.argv[1:])
