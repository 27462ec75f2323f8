"""Run ten rounds of 10x10 on FEMNIST's writers in plain NumPy, under Apple's pfl.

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

SET_SIZE = 10
N_ROUNDS = 10
_MAX_PIXEL = 255


class TwoSets:
    """A model of two sets holds the protocentroids, and what every writer needs of them.

    `vectors` has shape (2 * SET_SIZE, n_features), with the first set before the second.
    `squared_norms` has shape (SET_SIZE, SET_SIZE), with one for each centroid.
    """

    def __init__(self, vectors: Any) -> None:
        self.vectors = vectors.astype(np.float32)
        centroids = self.vectors[:SET_SIZE, None] + self.vectors[SET_SIZE:]
        self.squared_norms = (centroids**2).sum(axis=2)


class KhatriRaoRounds(FederatedAlgorithm):
    """Each round of this algorithm is the least-squares step on the sums of all the writers."""

    def __init__(self, n_writers: int) -> None:
        super().__init__()
        self.n_writers = n_writers

    def get_next_central_contexts(self, model: TwoSets, iteration: int, *params: Any) -> Any:
        """Ask for a round with all the writers, or for none once the rounds are over."""
        context = CentralContext(iteration, False, self.n_writers, Population.TRAIN, *params)
        contexts = (context,) if iteration < N_ROUNDS else None
        return contexts, model, Metrics()

    def simulate_one_user(self, model: TwoSets, dataset: Any, context: Any) -> Any:
        """Assign one writer's rows, and return their sums, their pair counts and their inertia."""
        x = dataset.raw_data[0] / np.float32(_MAX_PIXEL)

        # A score is a row's squared distance from a centroid, less the row's own squared norm.
        products = x @ model.vectors.T
        cell_products = products[:, :SET_SIZE, None] + products[:, None, SET_SIZE:]
        scores = (model.squared_norms - 2 * cell_products).reshape(len(x), -1)
        first_codes, second_codes = np.divmod(scores.argmin(axis=1), SET_SIZE)

        one_hot = np.zeros((len(x), 2 * SET_SIZE), np.float32)
        one_hot[np.arange(len(x)), [first_codes, SET_SIZE + second_codes]] = 1
        inertia = np.array([np.vdot(x, x) + scores.min(axis=1).sum()], np.float64)
        statistics = {"sums": one_hot.T @ x, "pairs": one_hot.T @ one_hot, "inertia": inertia}
        return MappedVectorStatistics(statistics, weight=len(x)), Metrics()

    def process_aggregated_statistics(
        self, context: Any, metrics: Any, model: TwoSets, total: Any
    ) -> Any:
        """Print the round's inertia, and solve for the next protocentroids."""
        print(f"inertia a row: {total['inertia'][0] / total.weight:.3f}", file=sys.stderr)
        vectors = np.linalg.lstsq(total["pairs"].astype(np.float64), total["sums"])[0]
        return TwoSets(vectors), Metrics()


def main(data: str) -> None:
    """Run the rounds on femnist.npz, with one of pfl's users for each writer."""
    with np.load(data) as file:
        x = file["x"]
        writers = file["writer"]

    order = np.argsort(writers, kind="stable")
    is_sorted = (np.diff(order) == 1).all()
    if not is_sorted:
        x = x[order]
    _, first_rows = np.unique(writers[order], return_index=True)
    shards = {writer: [rows] for writer, rows in enumerate(np.split(x, first_rows[1:]))}

    set_framework_module(numpy_ops)
    sampler = get_user_sampler("minimize_reuse", list(shards))
    dataset = FederatedDataset.from_slices(shards, sampler)

    # A centroid is the sum of two protocentroids, so each starts as half a row.
    initial_vectors = x[np.random.default_rng(0).choice(len(x), 2 * SET_SIZE)] / (2 * _MAX_PIXEL)
    KhatriRaoRounds(len(shards)).run(
        AlgorithmHyperParams(),
        SimulatedBackend(dataset, None),
        TwoSets(initial_vectors),
        ModelHyperParams(),
        send_metrics_to_platform=False,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
