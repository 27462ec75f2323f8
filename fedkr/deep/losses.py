"""Compute the losses of DKM (Fard et al. 2020), IDEC (Guo et al. 2017) and the neighbours method.

`z` holds latent rows, with shape (n_rows, latent). `distances` holds their squared distances to
the centroids, with shape (n_rows, n_cells). Every loss is a mean over the rows.
"""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import cross_entropy

# How sharply DKM's soft assignments favour the nearest centroid. The value is the paper's.
DKM_ALPHA = 1000.0

# DKM's exponents stop here, or far cells' weights would be subnormal, which CPUs are slow on.
_MIN_DKM_EXPONENT = -50

# The latent rows' root mean square distance from their centre is penalised beyond this. On
# ordinary data it stays near half of it.
_MAX_LATENT_RADIUS = 200


def centroids(sets: Sequence[Tensor], aggregator: str) -> Tensor:
    """Compose every cell's centroid, in row-major order, with shape (n_cells, latent)."""
    composed = sets[0]
    for protocentroids in sets[1:]:
        if aggregator == "product":
            grid = composed[:, None] * protocentroids
        else:
            grid = composed[:, None] + protocentroids
        composed = grid.flatten(0, 1)
    return composed


def squared_distances(z: Tensor, centres: Tensor) -> Tensor:
    """Compute each row's squared distance to each centre, with shape (n_rows, n_centres)."""
    # Not the expanded square, whose rounding errors DKM would multiply by a thousand.
    return (z[:, None] - centres).square().sum(2)


def reconstruction_loss(x: Tensor, decoded: Tensor) -> Tensor:
    """Compute the squared error, summed over the features and averaged over the rows."""
    return (decoded - x).square().sum(1).mean()


def dkm_loss(distances: Tensor, alpha: float = DKM_ALPHA) -> Tensor:
    """Compute DKM's loss: a row's squared distances, weighted by a softmax towards the nearest."""
    excess = distances - distances.detach().amin(1, keepdim=True)
    exponents = (-alpha * excess).clamp(min=_MIN_DKM_EXPONENT)
    weights = exponents.softmax(1)
    return (distances * weights).sum(1).mean()


def soft_assignments(distances: Tensor) -> Tensor:
    """Share each row among the cells by the kernel 1 / (1 + d²), so that its shares add up to 1."""
    kernel = 1 / (1 + distances)
    return kernel / kernel.sum(1, keepdim=True)


def idec_loss(distances: Tensor, frequencies: Tensor | None = None) -> Tensor:
    """Compute IDEC's loss: the KL divergence between a sharpened target and the soft assignments.

    `frequencies` has shape (n_cells,), and holds the clusters' total soft assignments. By default
    they are the batch's own.
    """
    assignments = soft_assignments(distances)
    if frequencies is None:
        frequencies = assignments.detach().sum(0)

    target = assignments.detach().square() / frequencies
    target = target / target.sum(1, keepdim=True)
    divergences = target.xlogy(target) - target * assignments.log()
    return divergences.sum(1).mean()


def cell_loss(distances: Tensor, cells: Tensor) -> Tensor:
    """Compute the cross-entropy of the soft assignments towards a given cell for each row."""
    return cross_entropy(-distances.log1p(), cells)


def neighbour_loss(z: Tensor, partners: Tensor) -> Tensor:
    """Compute InfoNCE with the kernel 1 / (1 + d²), as in Damrich et al. (2023).

    `partners` has one latent neighbour for each row of `z`. Each row is drawn to its own partner,
    and pushed from the partners of the others.
    """
    centre = partners.detach().mean(0)  # the expanded square would lose its digits to an offset
    centred_rows = z - centre
    centred_partners = partners - centre

    row_norms = centred_rows.square().sum(1, keepdim=True)
    partner_norms = centred_partners.square().sum(1)
    pair_distances = row_norms + partner_norms - 2 * centred_rows @ centred_partners.T
    kernel = 1 / (1 + pair_distances.clamp(min=0))
    repulsion = kernel.sum(1).log()

    # Where neighbours coincide, nothing else keeps the rows from flying apart for ever.
    squared_radius = centred_rows.square().sum(1).mean()
    radius_penalty = (squared_radius / _MAX_LATENT_RADIUS**2).clamp(min=1).log()

    attraction = (z - partners).square().sum(1).log1p()
    return (attraction + repulsion).mean() + radius_penalty
