"""The autoencoder's shape, and its weights as a flat list of matrices.

The list starts with the frame: the rows' mean, and a unit. Then each layer has its bias, and
either one dense matrix or two matrices for each Hadamard factor.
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
_FACTOR_SPREAD = 0.05


@dataclass(frozen=True)
class Layer:
    inputs: int
    outputs: int
    factors: int  # 0 is dense
    rank: int
    gain: float

    @property
    def weight_shapes(self) -> list[tuple[int, int]]:
        pair = [(self.outputs, self.rank), (self.rank, self.inputs)]
        return [(1, self.outputs), *(pair * self.factors or [(self.outputs, self.inputs)])]


@dataclass(frozen=True)
class Architecture:
    features: int
    hidden: Sequence[int] = (1024, 512, 256)
    latent: int = 10
    factors: int = 2
    multiplier: int = 1
    factor_outer: bool = False

    def __post_init__(self) -> None:
        if not all(type(width) is int and width > 0 for width in self.hidden):
            raise FedkrError(f"hidden is {self.hidden!r}. Give whole numbers above 0.")
        if sum(layer.inputs * layer.outputs for layer in self.layers) > MAX_LISTED_VALUES:
            raise FedkrError(
                f"The autoencoder passes the limit of {MAX_LISTED_VALUES:,} weights. "
                "Use narrower hidden layers."
            )

    @property
    def layers(self) -> list[Layer]:
        """The encoder's, then the decoder's."""
        widths = [self.features, *self.hidden, self.latent, *self.hidden[::-1], self.features]
        layers = []
        for at, (inputs, outputs) in enumerate(pairwise(widths)):
            base = max(10, min(math.isqrt(inputs), math.isqrt(outputs)))
            allowed = self.factor_outer or 0 < at < len(widths) - 2
            saves = self.factors * base * (inputs + outputs) < inputs * outputs
            factors = self.factors if allowed and saves else 0
            gain = _dense_spread(inputs) / (math.sqrt(base) * _FACTOR_SPREAD**2) ** factors
            layers.append(Layer(inputs, outputs, factors, base * self.multiplier, gain))
        return layers

    @property
    def weight_shapes(self) -> list[tuple[int, int]]:
        return [
            (1, self.features + 1),
            *(shape for layer in self.layers for shape in layer.weight_shapes),
        ]

    @property
    def encoder_slice(self) -> slice:
        """Where its matrices are in the list."""
        return slice(
            1, 1 + sum(len(layer.weight_shapes) for layer in self.layers[: len(self.hidden) + 1])
        )

    @property
    def n_parameters(self) -> int:
        """The frame is not counted, because it folds into the outer layers."""
        return sum(rows * columns for rows, columns in self.weight_shapes[1:])

    @classmethod
    def from_settings(cls, settings: Settings, features: int, sets: int) -> "Architecture":
        factors = default_factors(sets) if settings.factors is None else settings.factors
        shape = features, settings.hidden_widths, settings.latent, factors
        return cls(*shape, settings.rank_multiplier, not settings.dense_outer)

    def model_file_details(self, method: str) -> dict[str, Any]:
        """For the model file."""
        return {"method": method, "features": self.features, "network": asdict(self)}

    def to_dense(self) -> "Architecture":
        return replace(self, factors=0, multiplier=1)

    def initial_weights(
        self, mean: Array, variance: float, rng: np.random.Generator, method: str = "dkm"
    ) -> list[Array]:
        """Rows of an ordinary spread keep their units, and so the paper's balance of the losses."""
        spread = math.sqrt(variance / self.features)
        unit = 1.0 if spread == 0 or (0.05 <= spread <= 2 and method != "neighbours") else spread
        return [np.append(mean, unit)[None], *self._random_weights(rng)]

    def with_higher_rank(
        self, weights: list[Array], rng: np.random.Generator
    ) -> tuple["Architecture", list[Array]]:
        """The next multiplier, computing the same function: new ranks start with one side zero."""
        wider = replace(self, multiplier=self.multiplier + 1)
        grown = [weights[0]]
        for old, new in zip(weights[1:], wider._random_weights(rng), strict=True):
            new[len(old) :] = 0
            new[: len(old), : old.shape[1]] = old
            grown.append(new)
        return wider, grown

    def _random_weights(self, rng: np.random.Generator) -> Iterator[Array]:
        for layer in self.layers:
            yield rng.normal(0, _dense_spread(layer.inputs), layer.weight_shapes[0])
            spread = _FACTOR_SPREAD / self.multiplier**0.25 if layer.factors else layer.gain
            yield from (rng.normal(0, spread, shape) for shape in layer.weight_shapes[1:])


def _dense_spread(inputs: int) -> float:
    return 1 / math.sqrt(3 * inputs)  # as torch's own linear layers have it


def default_factors(sets: int) -> int:
    """One set is the baseline, whose layers are dense."""
    return 2 if sets > 1 else 0
