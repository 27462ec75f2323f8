"""Run federated k-medians as a plug-in. Far-off rows hardly move a median.

fedkr simulate --strategy examples/kmedians.py:KMedians --sets 10 --step 0.8
"""

from dataclasses import dataclass

import numpy as np

from clients import ArrayTask
from fedkr.options import Options, option
from strategies import ArrayStrategy


@dataclass(frozen=True)
class MedianOptions(Options):
    """Each field becomes a flag, and a keyword in Python."""

    step: float = option(1.0, "the share of the way to the median that a round goes", low=0, high=1)


class MedianTask(ArrayTask):
    """Each site runs this task on its rows."""

    def reply(self):
        """Return, for each protocentroid, the median of its rows' residuals, and their count."""
        residuals = self.x - self.model.compose(self.codes)
        medians = np.zeros_like(self.model.vectors)
        counts = np.zeros(len(medians), int)
        for first, codes in zip(self.model.offsets, self.codes, strict=False):
            for index in np.unique(codes):
                members = residuals[codes == index]
                if len(members) >= self.floor:
                    medians[first + index] = np.median(members, axis=0)
                    counts[first + index] = len(members)
        return {"medians": medians, "counts": counts}


class KMedians(ArrayStrategy):
    """The server turns the sites' medians into the next model."""

    task = MedianTask
    Options = MedianOptions
    aggregators = ("sum",)

    def reply_shapes(self):
        """Return the shapes that a reply must have, or else be left out."""
        return {"medians": self.model.vectors.shape, "counts": (len(self.model.vectors),)}

    def step(self, replies):
        """Move each protocentroid by the median of the sites' medians, weighted by their rows."""
        medians = np.stack([reply["medians"] for reply in replies])
        counts = np.stack([reply["counts"] for reply in replies])
        shifts = np.zeros_like(self.model.vectors)
        for index in np.flatnonzero(counts.sum(axis=0)):
            weighted = {"weights": counts[:, index], "method": "inverted_cdf"}
            shifts[index] = np.quantile(medians[:, index], 0.5, axis=0, **weighted)
        share = self.options.step / len(self.model.sizes)  # every set sees the same residuals
        return self.model.replace(self.model.vectors + share * shifts).sets
