"""The autoencoder."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, linear

from fedkr.core.model import Array
from fedkr.core.search.rows import Rows
from fedkr.deep.architecture import Architecture, Layer
from fedkr.errors import FedkrError

_CHUNK = 4096  # rows


def as_tensor(values: Array, device: str, learn: bool = False) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32)).to(device).requires_grad_(learn)


def as_indices(values: Array, device: str | torch.device) -> Tensor:
    return torch.from_numpy(np.array(values, np.int64)).to(device)


def as_array(values: Tensor) -> Array:
    return values.detach().cpu().numpy().astype(np.float64)


def layer_weight(layer: Layer, matrices: Sequence[Tensor]) -> Tensor:
    """gain · (A₁B₁) ⊙ (A₂B₂) ⊙ …, or the dense matrix."""
    if not layer.factors:
        return matrices[0]
    root = layer.gain ** (1 / layer.factors)
    products = [(root * a) @ b for a, b in zip(matrices[::2], matrices[1::2], strict=True)]
    return reduce(torch.mul, products)


class Autoencoder:
    def __init__(self, architecture: Architecture, weights: Sequence[Array], device: str) -> None:
        if [values.shape for values in weights] != architecture.weight_shapes:
            raise FedkrError("The weights do not fit the autoencoder. Use the same settings.")
        self.architecture, self.device, self.input_scaling = architecture, device, weights[0]
        self.mean, self.unit = self.input_scaling[0, :-1], float(self.input_scaling[0, -1])
        self.parameters = [as_tensor(values, device, learn=True) for values in weights[1:]]
        remaining = iter(self.parameters)
        self._layers = [
            (layer, [next(remaining) for _ in layer.weight_shapes]) for layer in architecture.layers
        ]

    def weights(self) -> list[Array]:
        return [self.input_scaling, *map(as_array, self.parameters)]

    def prepare_inputs(self, rows: Rows) -> Tensor:
        """The rows as the network takes them. They stay on the device."""
        framed = np.empty((rows.count, rows.features), np.float32)
        for start in range(0, rows.count, _CHUNK):
            span = slice(start, start + _CHUNK)
            framed[span] = (rows.take(span) - self.mean) / self.unit
        return torch.from_numpy(framed).to(self.device)

    def encode(self, x: Tensor) -> Tensor:
        return self._through(x, slice(len(self._layers) // 2))

    def decode(self, z: Tensor) -> Tensor:
        return self._through(z, slice(len(self._layers) // 2, None))

    def embed(self, x: Tensor) -> Array:
        return self._in_chunks(self.encode, x)

    def decode_to_rows(self, z: Array) -> Array:
        """Latent points in the units of the scaled rows."""
        return self._in_chunks(self.decode, as_tensor(z, self.device)) * self.unit + self.mean

    @torch.no_grad()
    def reconstruction_error(self, x: Tensor, z: Array) -> float:
        """The total squared distance of the rows to the decodings of `z`, in scaled units."""
        pairs = zip(x.split(_CHUNK), as_tensor(z, self.device).split(_CHUNK), strict=True)
        totals = (
            as_array((self.decode(point) - row).square().sum(1)).sum() for row, point in pairs
        )
        return float(sum(totals)) * self.unit**2

    @torch.no_grad()
    def _in_chunks(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Array:
        result = np.concatenate([as_array(function(chunk)) for chunk in values.split(_CHUNK)])
        if not np.isfinite(result).all():
            raise FedkrError(
                "The autoencoder has diverged. Lower the learning rate, or scale the data."
            )
        return result

    def _through(self, values: Tensor, part: slice) -> Tensor:
        for at, (layer, (bias, *matrices)) in enumerate(self._layers[part]):
            values = linear(
                leaky_relu(values) if at else values, layer_weight(layer, matrices), bias[0]
            )
        return values
