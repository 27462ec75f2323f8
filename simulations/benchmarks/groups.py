"""ARI with gaps, site effects and mixtures. Give the folder of the real federations."""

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
from simulations import fit_federated
from simulations.reporting.formatting import print_table, readable_bytes

Line = list[str]
_DRAWS = 5
_CATEGORIES = ["sex", "chest_pain", "blood_sugar", "ecg", "angina", "slope", "thal"]


def panels(rng: np.random.Generator) -> tuple[list[Array], Array, Array]:
    """Six sites of 200 rows that each lack 9 of 16 columns, the labels, and the true centres."""
    centres, labels = 2 * rng.normal(size=(6, 16)), rng.integers(6, size=1200)
    sites = np.split(centres[labels] + rng.normal(size=(1200, 16)), 6)
    for x in sites:
        x[:, rng.permutation(16)[:9]] = np.nan
    measured = ~np.isnan(np.vstack(sites)).all(axis=0)
    return [x[:, measured] for x in sites], labels, centres[:, measured]


def long_clusters(rng: np.random.Generator) -> tuple[Array, Array]:
    """Five in four columns, eight times as long as wide, of 60 to 900 rows."""
    labels = rng.permutation(np.repeat(range(5), [900, 500, 300, 150, 60]))
    axes = np.linalg.qr(rng.normal(size=(5, 4, 4)))[0] * np.array([4, 0.5, 0.5, 0.5])[:, None]
    noise = np.einsum("ij,ijk->ik", rng.normal(size=(len(labels), 4)), axes[labels])
    return 4 * rng.normal(size=(5, 4))[labels] + noise, labels


def _line(name: str, cases: list[tuple[Any, Array]], **options: Any) -> Line:
    """Means over the cases."""
    line, sent = [name], 0.0
    for secure in (False, True):
        models = [fit_federated(data, secure=secure, **options) for data, _ in cases]
        pairs = zip(models, cases, strict=True)
        line.append(f"{np.mean([adjusted_rand_score(y, m.labels_) for m, (_, y) in pairs]):.2f}")
        sent = (
            sent
            or np.mean(
                [m.rounds_.bytes_up.iloc[-1] + m.rounds_.bytes_down.iloc[-1] for m in models]
            ).item()
        )
    return [
        *line,
        ", ".join(sorted({"x".join(map(str, m.sets_)) for m in models})),
        readable_bytes(sent),
    ]


def _peer(name: str, scores: list[float]) -> Line:
    return [name, f"{np.mean(scores):.2f}", "", "", ""]


def _made_up() -> Iterator[Line]:
    drawn = [panels(np.random.default_rng(seed)) for seed in range(_DRAWS)]
    for way in ("mean", "keep"):
        yield _line(f"panels, --missing {way}", [own[:2] for own in drawn], sets=6, missing=way)
    nearest = [
        np.nansum((np.vstack(x)[:, None] - c) ** 2, axis=2).argmin(axis=1) for x, _, c in drawn
    ]
    yield _peer(
        "panels, true centres", [*map(adjusted_rand_score, (own[1] for own in drawn), nearest)]
    )
    cases = [long_clusters(np.random.default_rng(seed)) for seed in range(_DRAWS)]
    yield _line("long, k-means", cases, sets=5, clients=4)
    yield _line("long, mixture, auto", cases, strategy="mixture", clients=4)
    pooled = GaussianMixture(5, n_init=10, random_state=0)
    yield _peer(
        "long, scikit-learn", [adjusted_rand_score(y, pooled.fit_predict(x)) for x, y in cases]
    )


def _real(folder: Path) -> Iterator[Line]:
    for name in ("ecoli", "cell_lines"):
        with np.load(path := folder / f"{name}.npz") as file:
            cases, sites = [(path, file["y"])], len(set(file["writer"]))
        for effects in (False, True):
            title = f"{name}, --site-effects" if effects else name
            yield _line(title, cases, sets=2, clients=sites, missing="keep", site_effects=effects)
    frame = pd.concat(map(pd.read_csv, sorted((folder / "heart").glob("*.csv"))), ignore_index=True)
    ill = frame.pop("diagnosis").to_numpy() > 0
    options = {
        "sets": 2,
        "scale": "standard",
        "na": "cholesterol=0",
        "exclude": "diagnosis",
        "categorical": ",".join(_CATEGORIES),
    }
    for strategy, way in (("exact", "mean"), ("exact", "keep"), ("mixture", "keep")):
        title = f"heart, {strategy}, --missing {way}"
        yield _line(title, [(folder / "heart", ill)], strategy=strategy, missing=way, **options)
    yield _peer("heart, StepMix", [adjusted_rand_score(ill, _by_stepmix(frame))])


def _by_stepmix(frame: pd.DataFrame) -> Array:
    """Its mixed model for rows with gaps has diagonal covariances."""
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    frame["cholesterol"] = frame.cholesterol.where(frame.cholesterol != 0)
    numbers = [name for name in frame if name not in _CATEGORIES]
    frame[numbers] = (frame[numbers] - frame[numbers].mean()) / frame[numbers].std()
    frame[_CATEGORIES] = frame[_CATEGORIES].rank(method="dense") - 1
    x, model = get_mixed_descriptor(frame, continuous_nan=numbers, categorical_nan=_CATEGORIES)
    fit = StepMix(2, measurement=model, n_init=10, random_state=0, progress_bar=0).fit(x)
    return np.asarray(fit.predict(x))


def main(folder: str) -> None:
    warnings.simplefilter("ignore")
    print_table(
        ["Run", "Open", "Masked", "Sets", "Bytes, open"], [*_made_up(), *_real(Path(folder))]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
