"""What users call on any of the models."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, support
from keras_lattice._backend import training as engine
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.noise import row_seeds
from keras_lattice.models import _conditions
from keras_lattice.models.assembly import Assembly, Relaxation
from keras_lattice.models.importance import ImportanceBound
from keras_lattice_runtime import _files as files

__all__ = ["Autoencoder", "Relaxation"]

# How many data values are in flight at once, whatever the number of examples and samples.
_VALUES_PER_BATCH = 2**21


class Autoencoder(Assembly):
    """An encoder, a bottleneck, a decoder and a likelihood. Subclasses supply the bottleneck.

    Data may be boolean, integer or float, flat or shaped, in an array or a stream of batches.
    The model builds itself on the first that it sees, and `decode` and `sample` return that
    shape. Networks that declare their heights and widths as `None` take any size.

    Args:
        latent_dim: The size of the latent's last axis. By default 32, or the encoder's.
        architecture: `"gated"` (the default), `"linear"` or `"convolutional"`.
        width: Units of a gated layer (300), or channels of the convolutional networks (64).
        depth: Gated layers, or residual blocks, in each network (1).
        encoder: Your own model from the data to latents, flat or `(h, w, channels)`.
        decoder: Your own model from the latents to the likelihood's parameters.
        likelihood: `"bernoulli"`, `"gaussian"`, `"logistic"` (8-bit data) or a `Likelihood`,
            such as `Categorical(classes)`.
        beta: The weight of the rate in the loss. It may be changed at any time.
        warmup_steps: In training, that weight rises from 0 over this many steps, which keeps
            latent dimensions alive. Reported figures always have the full weight.
        seed: Seeds the training noise. If `None`, one is drawn, and saved with the model.
        allow_sigmoid: A Bernoulli decoder gives logits, so one whose outputs stay in [0, 1] is
            refused as a mistake, unless this is set.
        condition_dim: The size of a condition, which the encoder and the decoder both see. It is
            `(n, condition_dim)` numbers, or `n` class numbers. `fit` and `evaluate` take it as
            their labels, and the other methods as `condition`. Each of your own networks takes
            `[inputs, condition]`, or one input with the condition appended to its last axis.
    """

    def encode(
        self, x: Any, seed: Any = 0, first_index: int = 0, condition: Any = None
    ) -> np.ndarray:
        """Returns the codes of `x`, `(n, *code_shape)`.

        Args:
            x: A batch of examples.
            seed: Selects the dither. Keep it with the codes, because `decode` needs it. It may
                also be an array with a seed for each row, such as the rows' identifiers. A row's
                code then does not depend on its place in the batch.
            first_index: The place of the first example in its data set. Each place has its
                own dither, so a slice from `k` on is encoded and decoded with `first_index=k`.
            condition: The condition of each example, if the model has a `condition_dim`.
        """
        return self._in_batches(
            self._encode, *self._checked_arrays(x, condition), seed, first_index
        )

    def decode(
        self, codes: Any, seed: Any = 0, first_index: int = 0, condition: Any = None
    ) -> np.ndarray:
        """Returns the likelihood's means, given the codes, seed and first index of `encode`."""
        codes = self._check_codes(codes)
        condition = self._checked_condition(condition, len(codes))
        return self._in_batches(self._decode, codes, condition, seed, first_index)

    def latents(
        self,
        x: Any,
        quantized: bool = False,
        seed: Any = 0,
        first_index: int = 0,
        condition: Any = None,
    ) -> np.ndarray:
        """Returns the latents of `x` as floats, `(n, *latent_shape)`, for a classifier or a plot.

        Args:
            x: A batch of examples.
            quantized: By default the latents have no noise and are not quantised, so they depend
                on the example alone. If this is set, they are what the decoder gets from the
                codes of `encode(x, seed, first_index)`.
            seed: As in `encode`.
            first_index: As in `encode`.
            condition: As in `encode`.
        """

        def run(batch: Tensor, key: NoiseKey, given: Any) -> Tensor:
            if quantized:
                return self.from_codes(self._encode(batch, key, given), key)
            return self._noiseless(self._features(self._shaped(batch), given))

        return self._in_batches(run, *self._checked_arrays(x, condition), seed, first_index)

    def _check_codes(self, codes: Any) -> np.ndarray:
        self._require_built("decode")
        codes, free = checks.real_array("codes", streams.as_array(codes)), self._free_axes
        if (
            codes.ndim != 1 + len(self.code_shape)
            or codes.shape[1 + free :] != self.code_shape[free:]
        ):
            raise checks.invalid("codes.shape", f"a batch of {self.code_shape}", codes.shape)
        return codes

    def _checked_arrays(self, x: Any, condition: Any) -> tuple[np.ndarray, Any]:
        x, condition = self._gather(x, condition)
        x = np.asarray(self._conform(x))
        return x, self._checked_condition(condition, len(x))

    def _gather(self, x: Any, condition: Any) -> tuple[np.ndarray, Any]:
        """Reads a stream whole. Its labels are the condition, unless one is given."""
        if self.condition_dim and condition is None and streams.is_stream(x):
            return streams._with_labels(x)
        return streams.as_array(x), condition

    def _checked_condition(self, condition: Any, rows: int) -> np.ndarray | None:
        return _conditions.checked(condition, self.condition_dim, rows)

    def sample(self, n: int, seed: int = 0, condition: Any = None) -> np.ndarray:
        """Returns the likelihood's means for `n` codes drawn from the prior.

        A `condition` has `n` rows, or is one class number or one row for all the samples.
        """
        self._require_built("sample")
        rows, seed = np.empty((checks.integer("n", n, 0), 0)), checks.seed(seed)
        if condition is not None and self.condition_dim:
            condition = np.atleast_1d(checks.real_array("condition", condition))
            condition = np.repeat(condition, n, 0) if len(condition) == 1 else condition
        condition = self._checked_condition(condition, n)
        return self._in_batches(
            lambda _, key, given: self._means(self.draw(key), given), rows, condition, seed
        )

    def negative_log_likelihood(
        self, x: Any, samples: int = 1, seed: Any = 0, condition: Any = None
    ) -> np.ndarray:
        """Returns a bound on `-log p(x)` in nats, for each example.

        With one sample it is the rate of `encode(x, seed)` plus the cost of `x` given that
        code. With more it is importance-weighted, and tighter. Memory does not grow with them.
        """
        samples = checks.integer("samples", samples)
        x, condition = self._checked_arrays(x, condition)
        size = self._batch_size(x)
        is_long = len(x) * samples > 8 * size
        bound = ImportanceBound(
            self._score, samples, size, self.jit_compile is True if is_long else None
        )

        def run(batch: Tensor, key: NoiseKey, given: Any) -> Tensor:
            batch = self._shaped(batch)
            return bound(
                batch, self._features(batch, given), key, *([] if given is None else [given])
            )

        return self._in_batches(run, x, condition, seed, repeats=samples)

    def _batch_size(self, rows: np.ndarray) -> int:
        values = max(self.data_size, math.prod(rows.shape[1:])) * (self.likelihood._classes or 1)
        return min(max(_VALUES_PER_BATCH // values, 1), 2500)

    def _in_batches(
        self,
        function: Callable[[Tensor, NoiseKey, Any], Tensor],
        rows: np.ndarray,
        condition: np.ndarray | None,
        seed: Any = 0,
        first_index: int = 0,
        repeats: int = 1,
    ) -> np.ndarray:
        size = max(self._batch_size(rows) // repeats, 1)
        seeds, places = row_seeds(seed, len(rows), first_index)
        results = []
        for start in range(0, max(len(rows), 1), size):
            part = slice(start, start + size)
            fields = seeds[part] if np.ndim(seed) else int(seed), places[part], 0
            key = NoiseKey(*(_backend.words_as_seed(_backend.as_words(f)) for f in fields))
            # `x` has been conformed, so only codes can be too wide for the back end.
            batch = checks.as_tensor("codes", rows[part])
            given = self._vectors(None if condition is None else condition[part])
            with engine.inference():
                results.append(_backend.to_numpy(function(batch, key, given)))
        return np.concatenate(results)

    def _require_built(self, action: str) -> None:
        if not self.built:
            raise ValueError(
                f"`{action}` needs a model that has seen data. Call `fit` or `build` first."
            )

    def export(
        self,
        filepath: files.PathLike,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        **kwargs: Any,
    ) -> None:
        """Writes a SavedModel with `encode`, `decode`, `reconstruct` and `code_length`.

        Each signature takes a batch and an int64 `seed`, which is one number or one for each
        row, as in `encode`. A model with a condition also takes that, as float32 vectors. Other
        formats are left to Keras. Exporting needs the TensorFlow back end.
        """
        self._require_built("export")
        if format != "tf_saved_model" or kwargs:
            super().export(filepath, format, verbose, **kwargs)
            return
        support.require_tensorflow("Exporting a VAE")
        from keras_lattice.models import serving

        serving._export(self, filepath, bool(verbose))

    def save(self, filepath: files.PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Saves as Keras does, but never leaves half a file."""
        if not overwrite:
            super().save(filepath, overwrite, **kwargs)
            return
        with files.local_atomic(filepath) as scratch:
            super().save(scratch, **kwargs)
