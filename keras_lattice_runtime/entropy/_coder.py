"""The coder that people use."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._files import PathLike
from keras_lattice_runtime.entropy import _codes as codes
from keras_lattice_runtime.entropy import _fitting as fitting
from keras_lattice_runtime.entropy import _header as header
from keras_lattice_runtime.entropy import _passes as passes
from keras_lattice_runtime.entropy import _storage as storage
from keras_lattice_runtime.entropy._arguments import Conditions, common_shape
from keras_lattice_runtime.entropy._arrays import on_host, read_only
from keras_lattice_runtime.entropy._passes import PassReader, PassWriter
from keras_lattice_runtime.entropy._quantizer import Quantizer
from keras_lattice_runtime.entropy._stream import Stream
from keras_lattice_runtime.entropy._tables import Tables, classify, default_tables

DISTRIBUTIONS = ("normal", "laplace")


class EntropyCoder:
    """Quantises values around their predicted means, and codes them under their predicted scales.

    It takes the place of `loc + round(y - loc)` and of the range coder that follows it. It looks
    for the symbols with the least `squared error + nats / 6`, which gives about rounding's error
    in fewer bits. A nat is 1.44 bits.

    Its values and bytes are those of `kl.LatticeEntropyModel`, but it needs no framework. It takes
    NumPy arrays and the tensors of PyTorch, JAX or TensorFlow, and returns NumPy arrays. Threads
    may share a coder.

    Args:
        quantizer: `"trellis"`; `"E8"`; `"Z"`, a scalar quantiser with tuned thresholds and
            centroids; or `"round"`, plain rounding.
        states: Of the trellis: a power of two from 4 to 256. More states save a few more bits, and
            take longer to search.
        distribution: Picks the default tables. For `"normal"`, `scale` is the standard deviation.
            For `"laplace"`, it is the mean absolute deviation.
        run_length: Of the trellis: the most values that it searches together, from 64 to 1,024.
        tables: Another coder's or a layer's `tables`, in place of the default ones.
        prior: A pair `(loc, scale)` for the calls that give neither, such as one number for each
            channel of the last axis.
        dtype: `"float32"` or `"float64"`: the type that values are converted to and returned in.

    Arguments that the methods share:
        y: The values, `(batch, ...)`. Each example is quantised by itself, and gains most with
            hundreds of values or more. A single axis is quantised as one sequence.
        loc: The predicted means. They broadcast to `y`, as do `scale` and `step`.
        scale: The predicted scales, from 0 up.
        mask: Optional. Where it is false, values give 0 and cost nothing. A mask with fewer axes
            than `y` covers its last or its first axes, whichever it fits.
        step: Optional. A step above the default of 1 gives fewer bits and more error.

    Example:
        >>> coder = rt.EntropyCoder()
        >>> y = np.random.default_rng(0).normal(0, 3, (2, 500))
        >>> values, nats = coder.quantize(y, 0.0, 3.0)
        >>> data = coder.compress(y, 0.0, 3.0)
        >>> bool(np.array_equal(coder.decompress(data, 0.0, 3.0), values))
        True
    """

    def __init__(
        self,
        quantizer: str = "trellis",
        states: int = 32,
        distribution: str = "normal",
        run_length: int = codes.LONGEST_RUN,
        *,
        tables: Sequence[Any] | None = None,
        prior: tuple[Any, Any] | None = None,
        dtype: str = "float32",
    ) -> None:
        self._settings = codes.checked_settings(quantizer, states, run_length)
        self._distribution = checks.one_of("distribution", distribution, DISTRIBUTIONS)
        self._dtype = checks.one_of("dtype", dtype, ("float32", "float64"))
        self._prior = None if prior is None else _checked_prior(prior, dtype)
        code = codes.get_code(*self._settings)
        self.tables = default_tables(code.name, distribution) if tables is None else tables

    @property
    def quantizer(self) -> str:
        """The name of the quantiser."""
        return self._settings[0]

    @property
    def states(self) -> int:
        """How many states the trellis has."""
        return self._settings[1]

    @property
    def run_length(self) -> int:
        """The most values that the trellis searches together."""
        return self._settings[2]

    @property
    def distribution(self) -> str:
        """The distribution that the default tables are for."""
        return self._distribution

    @property
    def dtype(self) -> str:
        """The type of the values."""
        return self._dtype

    @property
    def prior(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The `loc` and `scale` of the calls that give neither."""
        return self._prior

    @property
    def tables(self) -> Tables:
        """The integer tables, as read-only arrays. Assign four arrays to replace them."""
        return self._quantizer.tables

    @tables.setter
    def tables(self, tables: Sequence[Any]) -> None:
        self._quantizer = Quantizer.shared(codes.get_code(*self._settings), tables)

    def quantize(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the values that `decompress` would, and each example's code length in nats."""
        quantizer, y = self._quantizer, on_host("y", y, self.dtype)
        given = self._conditions(y.shape, loc, scale, mask, step)
        plan = quantizer.plan(*given.expanded())
        symbols = quantizer.quantize(given.residuals(y), plan)
        nats = quantizer.nats(symbols, plan).reshape(y.shape).sum(tuple(range(1, y.ndim)))
        return given.values(quantizer.reconstruct(symbols, plan)), np.asarray(nats, self.dtype)

    def compress(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> bytes:
        """Returns the bytes of the quantised values. They take their nats and about 8 bytes more.

        They also hold the shape of `y`, unless `loc` and `scale` broadcast to just that.
        """
        y = on_host("y", y)
        if y.ndim > header.MAX_RANK or header.is_too_large(y.shape):
            raise checks.invalid("y.shape", "of at most 8 axes and 2^28 values", y.shape)
        loc, scale = self._loc_and_scale(loc, scale)
        given = self._conditions(y.shape, loc, scale, mask, step)
        stream = _stream(self._quantizer, given)
        shape = None if common_shape(loc, scale) == y.shape else y.shape
        lead = header.Header(stream.tables_check % 256, stream.plan_check % 256, shape)
        symbols = stream.quantize(given.residuals(on_host("y", y, self.dtype)))
        return lead.pack() + stream.write(symbols)

    def decompress(
        self, data: bytes, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> np.ndarray:
        """Returns the quantised values, to the last bit, given the other arguments of `compress`.

        Raises:
            FormatError: If the bytes are damaged, or were written with other tables, another
                shape, mask or step, or scales in other bins. `loc` is not checked.
        """
        lead, payload = header.Header.unpack(checks.as_bytes("data", data))
        quantizer, (loc, scale) = self._quantizer, self._loc_and_scale(loc, scale)
        if lead.tables_check != quantizer.check % 256:
            raise FormatError("The bytes are damaged, or are of another quantiser or other tables.")
        shape = lead.shape_for(common_shape(loc, scale))
        given = self._conditions(shape, loc, scale, mask, step)
        if lead.shape is not None and 8 * len(payload) < _fewest_bits(quantizer, given):
            raise FormatError(
                f"The bytes are too few for the shape {shape} that they claim. They are damaged, "
                "or were written with a `mask`, a larger `step` or a smaller `scale`."
            )
        stream = _stream(quantizer, given)
        if lead.plan_check != stream.plan_check % 256:
            raise FormatError(
                f"The bytes are damaged, or were written with another shape than {shape}, another "
                "`mask` or `step`, or a `scale` that falls in other bins."
            )
        return given.values(stream.reconstruct(stream.read(payload)))

    def writer(self) -> PassWriter:
        """Starts bytes for several passes, whose overhead is that of one call to `compress`."""
        return PassWriter(self._pass_planner())

    def reader(self, data: bytes) -> PassReader:
        """Starts to decode what a `writer` finished."""
        return PassReader(self._pass_planner(), data)

    def adapt(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> None:
        """Fits the tables to these residuals. Bytes that were written before no longer decode.

        Give it 100,000 values or more. `y` may be a list of batches that differ in shape, such as
        the latents of several pictures. Each other argument is then a list as well, or serves all.
        """
        residuals, scales, actives = [], [], []
        for values, *others in _batches(y, loc, scale, mask, step):
            values = on_host("y", values, self.dtype)
            given = self._conditions(values.shape, *others)
            expanded, active = given.expanded()
            residuals.append(given.residuals(values))
            scales.append(expanded)
            actives.append(np.ones(values.shape, bool) if active is None else active)
        plan = self._quantizer.plan(_joined(scales), _joined(actives))
        if not plan.active.any():
            raise checks.invalid("y", "at least one value that is not masked", "none")
        self.tables = fitting.fit(self._quantizer, _joined(residuals), plan, rounds=6)

    def save(self, path: PathLike) -> None:
        """Writes the settings, the tables and the prior to one small file."""
        settings = {name: getattr(self, name) for name in storage.SETTINGS}
        storage.write(path, settings, self.tables, self.prior)

    @classmethod
    def load(cls, path: PathLike) -> "EntropyCoder":
        """Returns the coder that `save` wrote.

        Raises:
            FormatError: If the file is damaged, is no coder's, or is of a later release.
        """
        return storage.read(path, cls)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in storage.SETTINGS)
        return f"{type(self).__name__}({settings})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a coder be copied, or sent to a worker process, without its derived tables."""
        settings = {name: getattr(self, name) for name in storage.SETTINGS}
        return functools.partial(type(self), **settings, tables=self.tables, prior=self.prior), ()

    def _loc_and_scale(self, loc: Any, scale: Any) -> tuple[np.ndarray, np.ndarray]:
        if scale is not None:
            return on_host("loc", 0.0 if loc is None else loc), on_host("scale", scale)
        if loc is not None or self.prior is None:
            raise checks.invalid("scale", "given, unless there is a prior and no `loc`", scale)
        return self.prior

    def _conditions(
        self, shape: tuple[int, ...], loc: Any, scale: Any, mask: Any, step: Any
    ) -> Conditions:
        return Conditions.of(shape, self.dtype, *self._loc_and_scale(loc, scale), mask, step)

    def _pass_planner(self) -> passes.Plan:
        """Fixes the tables for all the passes of one writer or reader."""
        return functools.partial(self._plan_pass, self._quantizer)

    def _plan_pass(
        self, quantizer: Quantizer, y: Any, loc: Any, scale: Any, mask: Any, step: Any
    ) -> tuple[Any, Conditions, Stream]:
        loc, scale = self._loc_and_scale(loc, scale)
        shape = common_shape(loc, scale)
        y = None if y is None else on_host("y", y, self.dtype)
        if y is not None and y.shape != shape:
            raise checks.invalid("y.shape", f"{shape}, as `loc` and `scale` give", y.shape)
        given = self._conditions(shape, loc, scale, mask, step)
        return y, given, _stream(quantizer, given)


def _stream(quantizer: Quantizer, given: Conditions) -> Stream:
    return Stream(quantizer, quantizer.plan(*given.expanded()), given.context())


def _batches(y: Any, *others: Any) -> list[tuple[Any, ...]]:
    """Returns the arguments of each batch. Arrays of one shape in a list count as one batch."""

    def is_list(argument: Any) -> bool:
        is_sequence = isinstance(argument, list | tuple) and len(argument) > 0
        return is_sequence and all(getattr(part, "shape", ()) for part in argument)

    if not is_list(y) or (not any(map(is_list, others)) and len({tuple(x.shape) for x in y}) == 1):
        return [(np.stack([on_host("y", part) for part in y]) if is_list(y) else y, *others)]
    for name, other in zip(("loc", "scale", "mask", "step"), others, strict=True):
        if is_list(other) and len(other) != len(y):
            raise checks.invalid(
                f"len({name})", f"{len(y)}, as `y` has so many batches", len(other)
            )
    return list(zip(y, *(x if is_list(x) else [x] * len(y) for x in others), strict=True))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate([array.ravel() for array in arrays])


def _fewest_bits(quantizer: Quantizer, given: Conditions) -> float:
    """Returns a length that any bytes for these conditions exceed, without expanding them."""
    bins, shifts = classify(given.scale)
    bits = quantizer.frequencies.fewest_bits()[bins] + shifts / 2
    bits = bits if given.active is None else bits * given.active
    return float(bits.sum()) * math.prod(given.shape) / max(bits.size, 1)


def _checked_prior(prior: Any, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise checks.invalid("prior", "a pair `(loc, scale)`", prior)
    loc, scale = (read_only(on_host("prior", part, dtype).copy()) for part in prior)
    Conditions.of(common_shape(loc, scale), dtype, loc, scale, None, None)
    return loc, scale
