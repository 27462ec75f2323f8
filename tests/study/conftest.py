from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def ward():
    """sites/*.csv: three groups of patients at three sites, with gaps, and the rows pooled."""
    rng = np.random.default_rng(0)
    group = rng.choice(3, 360, p=[0.5, 0.3, 0.2])
    frame = pd.DataFrame(
        {
            "age": (np.array([35, 70, 50])[group] + 4 * rng.normal(size=360)).round(),
            "dose": 1e6 + np.array([0, 0, 9])[group] + rng.normal(size=360).round(3),
            "stage": np.where(rng.random(360) < 0.8, np.array(["I", "II", "III"])[group], "I"),
            "stay": rng.exponential(3 + group).round(1),
            "unit": rng.choice(["A", "B", None], 360),
            "died": np.where(rng.random(360) < 0.1 + 0.3 * group, "yes", "no"),
        }
    )
    frame.loc[::7, "stay"] = frame.loc[::31, "age"] = np.nan
    frame.loc[::11, "died"] = None
    Path("sites").mkdir()
    for at, name in enumerate("nsw"):
        frame[120 * at : 120 * (at + 1)].to_csv(f"sites/{name}.csv", index=False)
    return frame
