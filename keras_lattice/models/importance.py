"""The importance-weighted bound on the likelihood."""

import math
from collections.abc import Callable

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine
from keras_lattice.lattices import NoiseKey
from keras_lattice.models.trainer import Costs

# Maps examples, their encoder outputs, a key and perhaps their condition to their costs.
Score = Callable[..., Costs]


class ImportanceBound:
    """Computes `-log mean_k exp(-cost_k)` over the first `samples` streams of a key.

    Args:
        score: Gives the costs.
        samples: How many draws to average.
        batch_size: The most draws of one example to hold at once.
        jit_compile: Whether to use XLA, or `None` to run eagerly.
    """

    def __init__(
        self, score: Score, samples: int, batch_size: int, jit_compile: bool | None
    ) -> None:
        self._score, self._samples = score, samples
        self._streams = np.array_split(np.arange(samples), math.ceil(samples / batch_size))
        self._run = self._log_total_weight
        if jit_compile is not None:
            self._run = engine.traced(self._run, jit_compile)

    def __call__(self, x: Tensor, features: Tensor, key: NoiseKey, *condition: Tensor) -> Tensor:
        keys = (key._replace(stream=_backend.constant(part, "int32")) for part in self._streams)
        parts = [self._run(x, features, each, *condition) for each in keys]
        return math.log(self._samples) - ops.logsumexp(ops.stack(parts), 0)

    def _log_total_weight(
        self, x: Tensor, features: Tensor, key: NoiseKey, *condition: Tensor
    ) -> Tensor:
        count = key.stream.shape[0]
        pairs = ops.arange(ops.shape(x)[0] * count)

        def repeated(rows: Tensor) -> Tensor:
            return engine.take_rows(rows, pairs // count)

        seeds = repeated(key.seed) if len(getattr(key.seed, "shape", ())) else key.seed
        key = NoiseKey(seeds, repeated(key.index), ops.take(key.stream, pairs % count))
        costs = self._score(repeated(x), repeated(features), key, *map(repeated, condition))
        return ops.logsumexp(ops.reshape(-costs.rate - costs.reconstruction, [-1, count]), 1)
