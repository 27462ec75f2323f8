"""Make up the patients of the tutorial: three groups, at three clinics whose labs differ.

python examples/make_clinics.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

NUMBERS = ["age", "bmi", "systolic", "glucose", "creatinine"]
MEANS = np.array([[42, 24, 118, 5.1, 75], [58, 33, 138, 8.4, 80], [76, 25, 152, 5.6, 115]])
DEVIATIONS = np.array([7, 2.4, 8, 0.7, 10])
# The share of each group that smokes, and that is readmitted.
SMOKERS = np.array([0.15, 0.45, 0.2])
READMITTED = np.array([0.06, 0.22, 0.48])
# Each clinic's patients, its shares of the groups, and what its instruments add to the numbers.
CLINICS = {
    "hill": (260, [0.45, 0.30, 0.25], [0, 0, 0, 0, 0]),
    "lake": (220, [0.35, 0.40, 0.25], [0, 0, 0, 0, 45]),
    "town": (320, [0.35, 0.30, 0.35], [0, 0, 14, 1.5, 0]),
}

rng = np.random.default_rng(0)
for name, (count, shares, shift) in CLINICS.items():
    group = rng.choice(3, count, p=shares)
    numbers = rng.normal(MEANS[group] + shift, DEVIATIONS)
    table = pd.DataFrame(numbers, columns=NUMBERS).round({"bmi": 1, "glucose": 1})
    for column in ("age", "systolic", "creatinine"):
        table[column] = table[column].round().astype(int)
    for column in ("bmi", "glucose"):
        table.loc[rng.random(count) < 0.08, column] = np.nan
    table.insert(0, "patient", [f"{name[0].upper()}{index + 1:03}" for index in range(count)])
    table["smoker"] = np.where(rng.random(count) < SMOKERS[group], "yes", "no")
    table["readmitted"] = np.where(rng.random(count) < READMITTED[group], "yes", "no")
    table.to_csv(Path(__file__).parent / "clinics" / f"{name}.csv", index=False)
