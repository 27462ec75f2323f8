"""Ten rounds of 10x10 on FEMNIST's writers in plain NumPy, under Apple's pfl.

pfl needs an environment of its own, so this imports nothing of fedkr, and `writers.py` runs it by
its path. It starts from random rows, serialises nothing, counts no bytes and scores no labels.
"""

import sys
from typing import Any

import numpy as np
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm.base import FederatedAlgorithm
from pfl.common_types import Population
from pfl.context import CentralContext
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam.base import AlgorithmHyperParams, ModelHyperParams
from pfl.internal.ops import numpy_ops
from pfl.internal.ops.selector import set_framework_module
from pfl.metrics import Metrics
from pfl.stats import MappedVectorStatistics

SIZE, ROUNDS = 10, 10


class TwoSets:
    """The protocentroids, and what every writer needs of them."""

    def __init__(self, vectors: Any) -> None:
        self.vectors = vectors.astype(np.float32)
        centroids = self.vectors[:SIZE, None] + self.vectors[SIZE:]
        self.squares = (centroids**2).sum(axis=2)


class KhatriRaoRounds(FederatedAlgorithm):
    """Each round is the least-squares step on the sums of all the writers."""

    def __init__(self, writers: int) -> None:
        super().__init__()
        self.writers = writers

    def get_next_central_contexts(self, model: TwoSets, iteration: int, *params: Any) -> Any:
        context = CentralContext(iteration, False, self.writers, Population.TRAIN, *params)
        return (context,) if iteration < ROUNDS else None, model, Metrics()

    def simulate_one_user(self, model: TwoSets, dataset: Any, context: Any) -> Any:
        x = dataset.raw_data[0] / np.float32(255)
        products = x @ model.vectors.T
        scores = model.squares - 2 * (products[:, :SIZE, None] + products[:, None, SIZE:])
        scores = scores.reshape(len(x), -1)
        first, second = np.divmod(scores.argmin(axis=1), SIZE)
        uses = np.zeros((len(x), 2 * SIZE), np.float32)
        uses[np.arange(len(x)), [first, SIZE + second]] = 1
        inertia = np.array([np.vdot(x, x) + scores.min(axis=1).sum()], np.float64)
        part = {"sums": uses.T @ x, "pairs": uses.T @ uses, "inertia": inertia}
        return MappedVectorStatistics(part, weight=len(x)), Metrics()

    def process_aggregated_statistics(
        self, context: Any, metrics: Any, model: TwoSets, total: Any
    ) -> Any:
        print(f"inertia a row: {total['inertia'][0] / total.weight:.3f}", file=sys.stderr)
        vectors = np.linalg.lstsq(total["pairs"].astype(np.float64), total["sums"])[0]
        return TwoSets(vectors), Metrics()


def main(data: str) -> None:
    with np.load(data) as file:
        x, writers = file["x"], file["writer"]
    order = np.argsort(writers, kind="stable")
    x = x if (np.diff(order) == 1).all() else x[order]
    starts = np.unique(writers[order], return_index=True)[1]
    shards = {writer: [rows] for writer, rows in enumerate(np.split(x, starts[1:]))}
    set_framework_module(numpy_ops)
    dataset = FederatedDataset.from_slices(shards, get_user_sampler("minimize_reuse", list(shards)))
    start = x[np.random.default_rng(0).choice(len(x), 2 * SIZE)] / 510
    KhatriRaoRounds(len(shards)).run(
        AlgorithmHyperParams(),
        SimulatedBackend(dataset, None),
        TwoSets(start),
        ModelHyperParams(),
        send_metrics_to_platform=False,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
