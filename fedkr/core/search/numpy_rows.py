"""Implement `Rows` in NumPy alone, for work that is over before numba would be ready."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import heads_and_tails, search_blocks
from fedkr.core.search.rows import Rows, protocentroid_indices

# The relative rounding error that is allowed for each term of a score. Larger measures more rows.
_ERROR_PER_TERM = 8 * float(np.finfo(np.float64).eps)


class NumpyRows(Rows):
    """These rows are worked on in float64, a span at a time, and compile nothing."""

    def search_exactly(self, model: Model) -> Codes:
        """Return the codes of each row's nearest cell, by scoring every cell."""
        return search_blocks(self, model, self._nearest_cells)

    def distances(self, model: Model, codes: Codes) -> Array:
        """Return each row's squared distance to the centroid of its cell."""
        distances = np.empty(self.count)
        for span in self.spans():
            residuals = self.take(span) - model.compose(codes[:, span])
            distances[span] = (residuals * residuals).sum(axis=1)
        return distances

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        """Return each protocentroid's weighted sum of residuals, and the rows' `distances`."""
        sums = np.zeros(model.vectors.shape)
        protocentroids = np.arange(len(model.vectors))[:, None, None]
        for span in self.spans(self.features + len(sums) * len(codes)):
            is_member = protocentroids == protocentroid_indices(model, codes[:, span])
            member_weights = is_member.sum(axis=1) * weights[span]  # (n_protocentroids, n_rows)
            sums += member_weights @ (self.take(span) - model.compose(codes[:, span]))
        return sums, self.distances(model, codes)

    def transfer_between_sums(
        self, sums: Array, weights: Array, row_indices: Array, old_groups: Array, new_groups: Array
    ) -> None:
        """Take some rows out of their old groups' sums and into their new groups', in place."""
        groups = np.arange(len(sums))[:, None, None]
        for span in self.spans(self.features + len(sums) * len(new_groups), len(row_indices)):
            moved = row_indices[span]
            joins = (groups == new_groups[:, span]).sum(axis=1)  # (n_groups, n_moved)
            leaves = (groups == old_groups[:, span]).sum(axis=1)
            sums += ((joins - leaves) * weights[moved]) @ (self.take(moved) - self.origin)

    def product_terms(
        self, model: Model, codes: Codes, set_index: int, weights: Array
    ) -> tuple[Array, Array]:
        """Return the numerators and the denominators that update one set of a product."""
        protocentroids = model.sets[set_index]
        numerators, denominators = np.zeros((2, *protocentroids.shape))
        for span in self.spans(self.features + len(protocentroids)):
            set_codes = codes[set_index, span]
            partners = model.compose(codes[:, span], skip=set_index)
            is_member = np.arange(len(protocentroids))[:, None] == set_codes
            member_weights = is_member * weights[span]
            residuals = self.take(span) - protocentroids[set_codes] * partners
            numerators += member_weights @ (partners * residuals)
            denominators += member_weights @ (partners * partners)
        return numerators, denominators

    def _nearest_cells(self, model: Model) -> Array:
        """Return the number of each row's nearest cell in a sum model; see blocks.py."""
        centre, deviations = model.centre_and_deviations()
        heads, tails = heads_and_tails(model.sizes)
        head_vectors = deviations[heads].sum(axis=0)
        tail_vectors = deviations[tails].sum(axis=0)
        # Each centroid's squared distance from the centre, with shape (n_heads, n_tails).
        table = (
            2 * head_vectors @ tail_vectors.T
            + (head_vectors**2).sum(axis=1)[:, None]
            + (tail_vectors**2).sum(axis=1)
        )
        max_radius = len(model.sizes) * np.linalg.norm(deviations, axis=1).max()
        n_terms = self.features + len(model.sizes)

        cells = np.empty(self.count, np.int64)
        for span in self.spans(self.features + model.cells):
            x = self.take(span) - centre
            protocentroid_scores = x @ (-2 * deviations.T)
            head_scores = protocentroid_scores[:, heads].sum(axis=1)
            tail_scores = protocentroid_scores[:, tails].sum(axis=1)
            scores = head_scores[:, :, None] + tail_scores[:, None]
            scores = (scores + table).reshape(len(x), -1)
            cells[span] = scores.argmin(axis=1)

            # Where rounding could have picked the winner, the near ties are measured.
            row_radii = np.linalg.norm(x, axis=1)
            slack = _ERROR_PER_TERM * n_terms * max_radius * (row_radii + max_radius)
            is_near_tie = scores <= (scores.min(axis=1) + slack)[:, None]
            for position in np.flatnonzero(is_near_tie.sum(axis=1) > 1):
                row = span.start + position
                rivals = np.flatnonzero(is_near_tie[position])
                residuals = model.compose(model.codes(rivals)) - self.take(slice(row, row + 1))
                cells[row] = rivals[(residuals * residuals).sum(axis=1).argmin()]
        return cells
