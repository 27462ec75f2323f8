"""Describe the autoencoder's layers, and lay out its weights as a flat list of matrices.

The list starts with the input scaling: one row with the rows' mean, and then a unit. Then each
layer has its bias, and either one dense matrix or two matrices for each Hadamard factor.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.settings import Settings

# Factors start this small and a fixed gain makes up for it, so that Adam's steps are as large
# for their size as in a dense layer. Otherwise they learn several times more slowly.
_FACTOR_STD = 0.05

# The lowest rank of a factor, before the multiplier, as in the paper's code.
_MIN_RANK = 10

# Rows whose typical feature has a standard deviation in this range keep their units, and so the
# paper's balance of the losses.
_MIN_ORDINARY_STD = 0.05
_MAX_ORDINARY_STD = 2


@dataclass(frozen=True)
class Layer:
    """A layer is a linear map, whose matrix is dense or a Hadamard product of low-rank factors."""

    n_inputs: int
    n_outputs: int
    factors: int  # 0 is dense
    rank: int  # of each factor
    # What the factors' product is multiplied by. For a dense layer, it is the standard deviation
    # of the first weights.
    gain: float

    @property
    def weight_shapes(self) -> list[tuple[int, int]]:
        """Return the shape of the bias, and then those of the layer's matrices."""
        bias = (1, self.n_outputs)
        factor_pair = [(self.n_outputs, self.rank), (self.rank, self.n_inputs)]
        if self.factors > 0:
            return [bias, *factor_pair * self.factors]
        return [bias, (self.n_outputs, self.n_inputs)]


@dataclass(frozen=True)
class Architecture:
    """An architecture gives the widths of an autoencoder, and how its layers are factored.

    Model files store the fields by name.
    """

    features: int  # the width of a row
    hidden: Sequence[int] = (1024, 512, 256)  # the encoder's widths, which the decoder mirrors
    latent: int = 10  # the width of the space that is clustered
    factors: int = 2  # the Hadamard factors of a layer; 0 is dense
    multiplier: int = 1  # of each factor's rank
    factor_outer: bool = False  # whether the first and the last layer may be factored

    def __post_init__(self) -> None:
        if not all(type(width) is int and width > 0 for width in self.hidden):
            raise FedkrError(f"hidden is {self.hidden!r}. Give whole numbers above 0.")
        if sum(layer.n_inputs * layer.n_outputs for layer in self.layers) > MAX_LISTED_VALUES:
            raise FedkrError(
                f"The autoencoder passes the limit of {MAX_LISTED_VALUES:,} weights. "
                "Use narrower hidden layers."
            )

    @classmethod
    def from_settings(cls, settings: Settings, n_features: int, n_sets: int) -> "Architecture":
        """Make the architecture that a federated run's settings ask for."""
        return cls(
            features=n_features,
            hidden=settings.hidden_widths,
            latent=settings.latent,
            factors=default_factors(n_sets) if settings.factors is None else settings.factors,
            multiplier=settings.rank_multiplier,
            factor_outer=not settings.dense_outer,
        )

    @property
    def layers(self) -> list[Layer]:
        """List the encoder's layers, and then the decoder's."""
        widths = [self.features, *self.hidden, self.latent, *self.hidden[::-1], self.features]
        outer_indices = (0, len(widths) - 2)
        return [
            self._make_layer(n_inputs, n_outputs, is_outer=index in outer_indices)
            for index, (n_inputs, n_outputs) in enumerate(pairwise(widths))
        ]

    @property
    def weight_shapes(self) -> list[tuple[int, int]]:
        """Return the shape of each matrix in the list of weights, the input scaling first."""
        shapes = [(1, self.features + 1)]
        for layer in self.layers:
            shapes.extend(layer.weight_shapes)
        return shapes

    @property
    def encoder_slice(self) -> slice:
        """Return where the encoder's matrices are in the list of weights."""
        encoder_layers = self.layers[: len(self.hidden) + 1]
        n_matrices = sum(len(layer.weight_shapes) for layer in encoder_layers)
        return slice(1, 1 + n_matrices)

    @property
    def n_parameters(self) -> int:
        """Count the weights, except the input scaling, which folds into the outer layers."""
        return sum(n_rows * n_columns for n_rows, n_columns in self.weight_shapes[1:])

    def model_file_details(self, method: str) -> dict[str, Any]:
        """Return the details from which a model file's network can be built again."""
        return {"method": method, "features": self.features, "network": asdict(self)}

    def to_dense(self) -> "Architecture":
        """Return the architecture with the same widths and no factors."""
        return replace(self, factors=0, multiplier=1)

    def initial_weights(
        self, mean: Array, variance: float, rng: np.random.Generator, method: str = "dkm"
    ) -> list[Array]:
        """Draw random weights, and put the input scaling for these rows before them.

        The rows' `mean` has shape (n_features,), and their `variance` is summed over the features.
        Rows are rescaled if their spread is out of the ordinary, and for "neighbours" always.
        """
        std = math.sqrt(variance / self.features)
        is_ordinary = _MIN_ORDINARY_STD <= std <= _MAX_ORDINARY_STD
        keeps_units = std == 0 or (is_ordinary and method != "neighbours")
        unit = 1.0 if keeps_units else std

        input_scaling = np.append(mean, unit)[None]
        return [input_scaling, *self._random_weights(rng)]

    def with_higher_rank(
        self, weights: list[Array], rng: np.random.Generator
    ) -> tuple["Architecture", list[Array]]:
        """Return the architecture of the next multiplier, with weights for the same function.

        A new rank starts with one side zero, so it adds nothing yet.
        """
        wider = replace(self, multiplier=self.multiplier + 1)
        wider_weights = [weights[0]]
        for old, new in zip(weights[1:], wider._random_weights(rng), strict=True):
            n_rows, n_columns = old.shape
            new[n_rows:] = 0
            new[:n_rows, :n_columns] = old
            wider_weights.append(new)
        return wider, wider_weights

    def _make_layer(self, n_inputs: int, n_outputs: int, is_outer: bool) -> Layer:
        """Make a layer, which is factored if that is allowed and saves weights."""
        base_rank = max(_MIN_RANK, min(math.isqrt(n_inputs), math.isqrt(n_outputs)))
        may_factor = self.factor_outer or not is_outer
        saves_weights = self.factors * base_rank * (n_inputs + n_outputs) < n_inputs * n_outputs
        n_factors = self.factors if may_factor and saves_weights else 0

        # The gain makes the factors' product start with the spread of a dense layer.
        low_rank_std = math.sqrt(base_rank) * _FACTOR_STD**2
        gain = _dense_std(n_inputs) / low_rank_std**n_factors
        return Layer(n_inputs, n_outputs, n_factors, base_rank * self.multiplier, gain)

    def _random_weights(self, rng: np.random.Generator) -> Iterator[Array]:
        """Draw each layer's bias and matrices, in the order of the list."""
        for layer in self.layers:
            bias_shape, *matrix_shapes = layer.weight_shapes
            yield rng.normal(0, _dense_std(layer.n_inputs), bias_shape)

            # The root keeps the spread of a pair's product the same at any multiplier.
            std = _FACTOR_STD / self.multiplier**0.25 if layer.factors else layer.gain
            for shape in matrix_shapes:
                yield rng.normal(0, std, shape)


def default_factors(n_sets: int) -> int:
    """Return a layer's usual number of factors. One set is the baseline, whose layers are dense."""
    return 2 if n_sets > 1 else 0


def _dense_std(n_inputs: int) -> float:
    """Return the standard deviation that torch's own linear layers start with."""
    return 1 / math.sqrt(3 * n_inputs)
