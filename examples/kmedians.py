"""Federated k-medians, as a plug-in. Far-off rows hardly move a median.

fedkr simulate --strategy examples/kmedians.py:KMedians --sets 10 --step 0.8
"""

from dataclasses import dataclass

import numpy as np

from clients import ArrayTask
from fedkr.options import Options, option
from strategies import ArrayStrategy


@dataclass(frozen=True)
class MedianOptions(Options):
    step: float = option(1.0, "the share of the way to the median that a round goes", low=0, high=1)


class MedianTask(ArrayTask):
    def reply(self):
        """For each protocentroid, the median of what is left of its rows."""
        residuals = self.x - self.model.compose(self.codes)
        medians = np.zeros_like(self.model.vectors)
        counts = np.zeros(len(medians), int)
        for first, codes in zip(self.model.offsets, self.codes, strict=False):
            for index in np.unique(codes):
                own = residuals[codes == index]
                if len(own) >= self.floor:
                    medians[first + index], counts[first + index] = np.median(own, 0), len(own)
        return {"medians": medians, "counts": counts}


class KMedians(ArrayStrategy):
    task = MedianTask
    Options = MedianOptions
    aggregators = ("sum",)

    def reply_shapes(self):
        return {"medians": self.model.vectors.shape, "counts": (len(self.model.vectors),)}

    def step(self, replies):
        """The median of the sites' medians, weighted by their rows."""
        medians = np.stack([reply["medians"] for reply in replies])
        counts = np.stack([reply["counts"] for reply in replies])
        shifts = np.zeros_like(self.model.vectors)
        for line in np.flatnonzero(counts.sum(axis=0)):
            weighted = {"weights": counts[:, line], "method": "inverted_cdf"}
            shifts[line] = np.quantile(medians[:, line], 0.5, axis=0, **weighted)
        # Every set sees the same residuals, so they share the step.
        share = self.options.step / len(self.model.sizes)
        return self.model.replace(self.model.vectors + share * shifts).sets
