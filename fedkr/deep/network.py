"""Run the autoencoder on torch, and move values between arrays and tensors."""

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

# The rows that go through the network at once, outside training. Larger takes more memory.
_CHUNK_ROWS = 4096


class Autoencoder:
    """An autoencoder maps rows to a latent space and back, with its weights on a torch device.

    `weights` is the flat list that `architecture` describes. Training changes `parameters` in
    place. In the methods, `x` holds rows as `prepare_inputs` gives them, with shape
    (n_rows, n_features), and `z` holds latent points, with shape (n_rows, latent).
    """

    def __init__(self, architecture: Architecture, weights: Sequence[Array], device: str) -> None:
        if [matrix.shape for matrix in weights] != architecture.weight_shapes:
            raise FedkrError("The weights do not fit the autoencoder. Use the same settings.")
        self.architecture = architecture
        self.device = device

        # Its one row has the features' mean, and last the `unit` by which inputs are divided.
        self.input_scaling = weights[0]
        self.mean = self.input_scaling[0, :-1]
        self.unit = float(self.input_scaling[0, -1])

        self.parameters = [as_tensor(matrix, device, learn=True) for matrix in weights[1:]]
        self._layers: list[tuple[Layer, list[Tensor]]] = []
        remaining = iter(self.parameters)
        for layer in architecture.layers:
            layer_parameters = [next(remaining) for _ in layer.weight_shapes]
            self._layers.append((layer, layer_parameters))

    def weights(self) -> list[Array]:
        """Return the current weights as the flat list of arrays, with the input scaling first."""
        return [self.input_scaling, *map(as_array, self.parameters)]

    def prepare_inputs(self, rows: Rows) -> Tensor:
        """Centre and rescale the rows as the network takes them, and put them all on the device."""
        inputs = np.empty((rows.count, rows.features), np.float32)
        for start in range(0, rows.count, _CHUNK_ROWS):
            span = slice(start, start + _CHUNK_ROWS)
            inputs[span] = (rows.take(span) - self.mean) / self.unit
        return torch.from_numpy(inputs).to(self.device)

    def encode(self, x: Tensor) -> Tensor:
        """Map inputs to the latent space, with gradients."""
        n_encoder_layers = len(self._layers) // 2
        return _apply_layers(self._layers[:n_encoder_layers], x)

    def decode(self, z: Tensor) -> Tensor:
        """Map latent points back to inputs, with gradients."""
        n_encoder_layers = len(self._layers) // 2
        return _apply_layers(self._layers[n_encoder_layers:], z)

    def embed(self, x: Tensor) -> Array:
        """Encode any number of inputs into an array of latent rows."""
        return self._apply_in_chunks(self.encode, x)

    def decode_to_rows(self, z: Array) -> Array:
        """Decode any number of latent points into an array of rows, in scaled units."""
        decoded = self._apply_in_chunks(self.decode, as_tensor(z, self.device))
        return decoded * self.unit + self.mean

    @torch.no_grad()
    def reconstruction_error(self, x: Tensor, z: Array) -> float:
        """Sum the rows' squared distances to the decodings of `z`, in scaled units."""
        input_chunks = x.split(_CHUNK_ROWS)
        latent_chunks = as_tensor(z, self.device).split(_CHUNK_ROWS)

        chunk_totals = []
        for inputs, points in zip(input_chunks, latent_chunks, strict=True):
            row_errors = (self.decode(points) - inputs).square().sum(1)
            chunk_totals.append(as_array(row_errors).sum())
        return float(sum(chunk_totals)) * self.unit**2

    @torch.no_grad()
    def _apply_in_chunks(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Array:
        """Apply `function` to a chunk of rows at a time, and refuse a result that is not finite."""
        result = np.concatenate([as_array(function(chunk)) for chunk in values.split(_CHUNK_ROWS)])
        if not np.isfinite(result).all():
            raise FedkrError(
                "The autoencoder has diverged. Lower the learning rate, or scale the data."
            )
        return result


def layer_weight(layer: Layer, matrices: Sequence[Tensor]) -> Tensor:
    """Compose a layer's matrix, of shape (outputs, inputs), from the matrices that it learns.

    That is gain · (A₁B₁) ⊙ (A₂B₂) ⊙ …, or else the dense matrix itself.
    """
    if not layer.factors:
        return matrices[0]
    factor_gain = layer.gain ** (1 / layer.factors)
    pairs = zip(matrices[::2], matrices[1::2], strict=True)
    factors = [(factor_gain * left) @ right for left, right in pairs]
    return reduce(torch.mul, factors)


def as_tensor(values: Array, device: str, learn: bool = False) -> Tensor:
    """Copy an array to the device in float32. With `learn`, the tensor gets gradients."""
    tensor = torch.from_numpy(np.array(values, np.float32))
    return tensor.to(device).requires_grad_(learn)


def as_indices(values: Array, device: str | torch.device) -> Tensor:
    """Copy an array of indices to the device."""
    return torch.from_numpy(np.array(values, np.int64)).to(device)


def as_array(values: Tensor) -> Array:
    """Copy a tensor from its device to an array of float64."""
    return values.detach().cpu().numpy().astype(np.float64)


def _apply_layers(layers: list[tuple[Layer, list[Tensor]]], values: Tensor) -> Tensor:
    """Pass `values` through these layers, with a LeakyReLU between each and the next."""
    for index, (layer, (bias, *matrices)) in enumerate(layers):
        if index > 0:
            values = leaky_relu(values)
        values = linear(values, layer_weight(layer, matrices), bias[0])
    return values
