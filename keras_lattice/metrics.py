"""How much of a vocabulary is in use."""

import math
from typing import Any

import keras

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops


class CodeUsage(keras.Metric):
    """Reports `usage`, the share of tokens seen, and the `perplexity` of their frequencies.

    The perplexity is the number of equally likely tokens that would have the same entropy.

    Args:
        shape: `(vocabularies, tokens in each)`. The figures are means over the vocabularies.
        prefix: Goes before both names in the logs.
    """

    def __init__(self, shape: tuple[int, int], prefix: str = "", **kwargs: Any) -> None:
        super().__init__(**{"name": "code_usage", "dtype": "float32", **kwargs})
        self.prefix = prefix
        self.counts = self.add_variable(shape, "zeros", _backend.widest_float(), name="counts")

    def update_state(self, tokens: Tensor, sample_weight: Any = None) -> None:
        """Counts `(..., vocabularies)` tokens. Negative ones are skipped."""
        vocabularies, size = self.counts.shape
        tokens = ops.cast(tokens, "int32")
        bins = ops.reshape(
            ops.where(tokens < 0, -1, tokens + size * ops.arange(vocabularies)), [-1]
        )
        ones = ops.cast(ops.ones_like(bins), self.counts.dtype)
        counts = ops.cast(ops.segment_sum(ones, bins, vocabularies * size), self.counts.dtype)
        _backend.add_to(self.counts, ops.reshape(counts, [vocabularies, size]))

    def reset_state(self) -> None:
        self.counts.assign(ops.zeros(self.counts.shape, self.counts.dtype))

    def result(self) -> dict[str, Tensor]:
        counts = ops.cast(_backend.convert(self.counts), "float32")
        shares = counts / ops.maximum(ops.sum(counts, 1, keepdims=True), 1)
        entropies = -ops.sum(shares * ops.log(ops.where(shares > 0, shares, 1.0)), 1)
        return self._named(ops.mean(ops.sign(counts)), ops.mean(ops.exp(entropies)))

    def _named(self, usage: Any, perplexity: Any) -> dict[str, Any]:
        return {f"{self.prefix}usage": usage, f"{self.prefix}perplexity": perplexity}


class LayerUsage(CodeUsage):
    """A `CodeUsage` that a layer updates in `call`, and whose counts are in that layer's variables.

    On JAX, Keras keeps what `call` does to a layer's variables, but not to a metric's.
    """

    @property
    def variables(self) -> list[keras.Variable]:
        return []

    def result(self) -> dict[str, Tensor]:
        try:
            _ = self.counts.value
        except TypeError:
            # JAX's step holds the layer's variables while the metrics are read. Keras reads them
            # again when the epoch ends, and those are the figures that it logs.
            return self._named(*[_backend.constant(math.nan, "float32")] * 2)
        return super().result()
