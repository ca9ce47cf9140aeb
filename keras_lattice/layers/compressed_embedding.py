"""An embedding table that is kept as the vector codec's codes."""

from typing import Any

import keras
import numpy as np
from keras import ops

from keras_lattice import _backend, checks
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice_runtime._directions import extra_pull

# Every field of a code has at most 16 bits, so it lies within this many bytes. Together they make a
# number under 2 ** 24, which float32 holds exactly.
_WINDOW_BYTES = 3
_BYTE, _HALF_BYTE, _LENGTH_BITS = 256, 16, 16


@serializable
class CompressedEmbedding(BaseLayer):
    """Stands in for a trained `keras.layers.Embedding`, in a fraction of its memory.

    The layer keeps each row as a code of `VectorCodec`, and decodes only the rows that a call asks
    for. Its weights are fixed, but the layers after it can still be trained. Make one with
    `from_embedding`. The constructor's arguments only give the weights their shapes.

    Args:
        input_dim: The number of rows.
        output_dim: The number of axes of a row.
        bytes_per_vector: The size of a row's code.
        layout: The sizes and switches of the codec, as `from_embedding` finds them.
        mask_zero: Whether index 0 is padding, which later layers should ignore.

    Call arguments:
        inputs: Row numbers, of any shape. The output has one more axis, of size `output_dim`.

    Example:
        >>> import keras
        >>> table = keras.layers.Embedding(1000, 64, mask_zero=True)
        >>> table.build()
        >>> layer = kl.CompressedEmbedding.from_embedding(table, bytes_per_vector=16)
        >>> tuple(layer(np.array([[5, 999, 0]])).shape)
        (1, 3, 64)
    """

    def __init__(
        self,
        input_dim: int,
        output_dim: int,
        bytes_per_vector: int,
        layout: dict[str, int],
        mask_zero: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.input_dim = checks.integer("input_dim", input_dim)
        self.output_dim = checks.integer("output_dim", output_dim)
        self.bytes_per_vector = checks.integer("bytes_per_vector", bytes_per_vector)
        self.layout = dict(layout)
        self.mask_zero = self.supports_masking = bool(mask_zero)
        self.autocast = False  # Half precision would merge row numbers that come as floats.

        def add(name: str, *shape: int, dtype: str = "float32") -> keras.Variable:
            return self.add_weight(
                shape, "zeros", dtype, trainable=False, autocast=False, name=name
            )

        axes = layout["coded_axes"]
        self.codes = add("codes", self.input_dim, self.bytes_per_vector, dtype="uint8")
        self.window_bytes = add("window_bytes", _WINDOW_BYTES, axes, dtype="int32")
        self.window_bounds = add("window_bounds", 3, axes)
        self.values = add("values", layout["values"])
        self.gains = add("gains", axes)
        self.basis = add("basis", axes, self.output_dim)
        self.centroids = add("centroids", layout.get("clusters", _BYTE), self.output_dim)
        self.scale_knots = add("scale_knots", _BYTE, 2)
        self.length_knots = add("length_knots", _BYTE, 2)
        self.built = True

    @classmethod
    def from_embedding(
        cls, layer: keras.layers.Embedding, bytes_per_vector: int = 96, seed: int = 0, **kwargs: Any
    ) -> "CompressedEmbedding":
        """Compresses a built `Embedding`, and takes over its masking and its dtype policy.

        Args:
            layer: The table, with 8 to 4,096 axes. It is left as it is.
            bytes_per_vector: The size of a row's code, from 8 up to the number of axes.
            seed: Seeds the fit of the codec.
            **kwargs: Those of any layer, such as `name`.
        """
        from keras_lattice_runtime.vectors import VectorCodec
        from keras_lattice_runtime.vectors._additive_trellis import AdditiveTrellis

        if not isinstance(layer, keras.layers.Embedding) or not layer.built:
            raise checks.invalid("layer", "a `keras.layers.Embedding` that has been built", layer)
        if layer.quantization_mode:
            raise checks.invalid("layer", "an `Embedding` that has not been quantized", layer)
        table = _backend.to_numpy(layer.embeddings)
        codec = VectorCodec.fit(table, bytes_per_vector, metric="dot", seed=seed)
        model = codec._model
        header, trellis = model.header, model.trellis
        assert isinstance(trellis, AdditiveTrellis)
        layout = {
            "version": 2,
            "coded_axes": len(model.gains),
            "values": trellis.values.size,
            "clusters": model.clusters,
            "cluster_bits": header.cluster_bits,
            "scale_bits": header.scale_bits,
            "is_normalised": model.is_normalised,
            "has_length": header.has_length,
        }
        kwargs.setdefault("dtype", layer.dtype_policy)
        compressed = cls(
            len(table), codec.dim, codec.bytes_per_vector, layout, layer.mask_zero, **kwargs
        )
        compressed.codes.assign(codec.encode(table))
        halves = (trellis.first + trellis.sources).T
        compressed.window_bytes.assign(np.int32(halves // 2))
        compressed.window_bounds.assign(np.float32(np.where(halves % 2, 1, 1 / _HALF_BYTE)))
        compressed.values.assign(trellis.values.ravel())
        compressed.gains.assign(model.gains)
        compressed.basis.assign(np.float32(model.basis.T))
        compressed.centroids.assign(model.centroids)
        compressed.scale_knots.assign(_with_slopes(header.scale_knots))
        # Without a stored length, every row is multiplied by the codec's unit alone.
        lengths = header.length_knots if header.has_length else np.ones(_BYTE + 1)
        compressed.length_knots.assign(_with_slopes(model.unit * lengths.astype(np.float64)))
        return compressed

    def call(self, inputs: _backend.Tensor) -> _backend.Tensor:
        if _backend.dtype_name(inputs) not in ("int32", "int64"):
            inputs = ops.cast(inputs, "int32")
        codes = ops.cast(ops.take(self.codes, ops.reshape(inputs, [-1]), axis=0), "int32")
        with _backend.full_precision(codes):
            rows = ops.cast(self._decode(codes), self.compute_dtype)
        return ops.reshape(rows, [*ops.shape(inputs), self.output_dim])

    def compute_mask(self, inputs: _backend.Tensor, mask: Any = None) -> Any:
        return ops.not_equal(inputs, 0) if self.mask_zero else None

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape, self.output_dim)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "input_dim": self.input_dim,
            "output_dim": self.output_dim,
            "bytes_per_vector": self.bytes_per_vector,
            "layout": dict(self.layout),
            "mask_zero": self.mask_zero,
        }

    def _decode(self, codes: _backend.Tensor) -> _backend.Tensor:
        """Follows `docs/formats/klv.md`, in arithmetic that ONNX and LiteRT translate rightly.

        They mistranslate bitwise operations and integer remainders, so floats stand in for both.
        """
        if "version" in self.layout:
            values = self._additive_values(codes) * self.gains
            cluster_bits, scale_bits = self.layout["cluster_bits"], self.layout["scale_bits"]
        else:
            values = self._window_values(codes) * self.gains
            cluster_bits, scale_bits = 8, 8 * self.layout["scale_bytes"]
        if self.layout["is_normalised"]:
            values = _normalise(values)
        scales = _number(self.scale_knots, codes, cluster_bits, scale_bits)
        clusters = ops.cast(_field(codes, 0, cluster_bits), "int32")
        centroids = ops.take(self.centroids, clusters, axis=0)
        points = centroids + ops.matmul(values, self.basis) * scales
        if not self.layout["has_length"]:
            return points * self.length_knots[0, 0]
        points += centroids * extra_pull(_energy(points), _energy(centroids))
        lengths = _number(self.length_knots, codes, cluster_bits + scale_bits, _LENGTH_BITS)
        return _normalise(points) * lengths

    def _additive_values(self, codes: _backend.Tensor) -> _backend.Tensor:
        """Reads a version 2 trellis. The bounds shift each of an axis's three half-bytes down."""
        starts = ops.arange(0, self.layout["values"], _WINDOW_BYTES * _HALF_BYTE, dtype="int32")
        entries = []
        for depth, byte in enumerate(self._bytes(codes)):
            half = ops.cast(_bits(byte, self.window_bounds[depth], _HALF_BYTE), "int32")
            entries.append(ops.take(self.values, starts + depth * _HALF_BYTE + half, axis=0))
        return sum(entries)

    def _window_values(self, codes: _backend.Tensor) -> _backend.Tensor:
        """Reads a version 1 trellis."""
        low, middle, high = self._bytes(codes)
        shrink, size, entry = (self.window_bounds[index] for index in range(3))
        windows = _bits(low + _BYTE * (middle + _BYTE * high), shrink, size)
        # This sum is of integers. As floats, a converter would reorder it and round it past 2^24.
        return ops.take(self.values, ops.cast(entry, "int32") + ops.cast(windows, "int32"), axis=0)

    def _bytes(self, codes: _backend.Tensor) -> list[_backend.Tensor]:
        """Returns the three bytes that each axis reads."""
        places = (self.window_bytes[index] for index in range(_WINDOW_BYTES))
        return [ops.cast(ops.take(codes, place, axis=1), "float32") for place in places]


def _with_slopes(knots: np.ndarray) -> np.ndarray:
    knots = np.minimum(knots, np.finfo(np.float32).max)
    return np.array([knots[:-1], np.diff(knots) / _BYTE], np.float32).T


def _bits(numbers: _backend.Tensor, shrink: Any, size: Any) -> _backend.Tensor:
    """Returns `floor(numbers * shrink) % size`, where both are powers of two."""
    shifted = ops.floor(numbers * shrink)
    return shifted - size * ops.floor(shifted / size)


def _field(codes: _backend.Tensor, start: int, bits: int) -> _backend.Tensor:
    """Reads so many bits of the codes' headers."""
    high, middle, low = (
        ops.cast(codes[:, start // 8 + n], "float32") for n in range(_WINDOW_BYTES)
    )
    after = 8 * _WINDOW_BYTES - start % 8 - bits
    return _bits(low + _BYTE * (middle + _BYTE * high), 0.5**after, 2.0**bits)


def _number(knots: Any, codes: _backend.Tensor, start: int, bits: int) -> _backend.Tensor:
    """Reads a knot and a fraction from the codes' headers, and returns their number as a column."""
    found = ops.take(knots, ops.cast(_field(codes, start, 8), "int32"), axis=0)
    fractions = _field(codes, start + 8, bits - 8) * 2.0 ** (16 - bits)
    return found[:, :1] + found[:, 1:] * fractions[:, None]


def _energy(rows: _backend.Tensor) -> _backend.Tensor:
    return ops.sum(ops.square(rows), axis=1, keepdims=True)


def _normalise(rows: _backend.Tensor) -> _backend.Tensor:
    return rows * ops.rsqrt(ops.maximum(_energy(rows), float(np.finfo(np.float32).tiny)))
