"""Entropy coding of dithered lattice codes."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice.compression._exact.functions import as_array
from keras_lattice.compression.exact_prior import Conditional, exact_prior
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.frame import get_frame
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice_runtime._klt import arithmetic
from keras_lattice_runtime._klt.arithmetic import ordered_matmul
from keras_lattice_runtime._klt.coder import Coder, code_integers
from keras_lattice_runtime._klt.dither import fractions

# The format fixes both. The bounds hold the symbols of any int32 code.
_SYMBOL_BOUNDS = (-(2**44), 2**44)
_ROWS_PER_PASS = 4096


class LatentModel:
    """A snapshot of a quantiser and its prior, in reproducible arithmetic."""

    def __init__(self, quantizer: DitheredLattice, prior: LatticePrior) -> None:
        _check_pair(quantizer, prior)
        self.lattice = quantizer.lattice
        self.size = quantizer.blocks * self.lattice.dim
        self._prior = exact_prior(prior)
        self._frame = get_frame(self.lattice)
        steps = quantizer.log_scale if quantizer.learn_scale else quantizer.scale
        self._scales = arithmetic.exp(as_array(steps)) if quantizer.learn_scale else as_array(steps)
        self.fingerprint = fingerprint(
            f"{self.lattice.name} {prior.kind}".encode(), [steps, *prior.weights]
        )

    def dither_passes(
        self, seed: int, start: int, streams: np.ndarray, positions: tuple[int, ...]
    ) -> Iterator[np.ndarray]:
        """Yields the dither of the examples from `start` on, for one pass of rows at a time.

        A row is one position of one example. Its dither is `(blocks, dim)`, in the basis.
        """
        rows_each = math.prod(positions)
        count = len(streams) * rows_each
        for first in range(0, count, _ROWS_PER_PASS):
            rows = np.arange(first, min(first + _ROWS_PER_PASS, count))[:, None]
            examples, places = np.divmod(rows, rows_each)
            values = places * self.size + np.arange(self.size)
            yield self._fold(fractions(seed, streams[examples], start + examples, values))

    def code_passes(
        self, coder: Coder, codes: np.ndarray | None, dithers: Iterable[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Writes `codes`, or reads them if `None`. Returns the codes and the dither of each row."""
        shape = (-1, len(self._scales), self.lattice.dim)
        symbols = None if codes is None else codes.reshape(shape) @ self._frame.to_symbols
        found, used = [], []
        for index, dither in enumerate(dithers):
            rows = slice(index * _ROWS_PER_PASS, (index + 1) * _ROWS_PER_PASS)
            found.append(self._code_rows(coder, None if symbols is None else symbols[rows], dither))
            used.append(dither)
        coordinates = np.concatenate(found) @ self._frame.to_coordinates
        return coordinates.astype(np.int32), np.concatenate(used)

    def latents(self, codes: np.ndarray, dither: np.ndarray) -> np.ndarray:
        """Returns each lattice point minus its dither, shaped like `codes`."""
        unit = ordered_matmul(codes.reshape(dither.shape) - dither, self.lattice.basis)
        return np.asarray(unit * self._scales[:, None]).reshape(codes.shape)

    @_backend.wide
    def dither(self, key: NoiseKey, positions: tuple[int, ...]) -> np.ndarray:
        """Returns the whole dither that `key` names, `(n, *positions, blocks, dim)`."""
        values = as_array(key.uniform([*positions, self.size], "float64"))
        return self._fold(values).reshape(*values.shape[:-1], len(self._scales), self.lattice.dim)

    def code(self, coder: Coder, codes: np.ndarray | None, dither: np.ndarray) -> np.ndarray:
        """`code_passes` for a whole dither. Returns the codes as `(n, *positions, size)`."""
        rows = dither.reshape(-1, *dither.shape[-2:])
        passes = np.split(rows, range(_ROWS_PER_PASS, len(rows), _ROWS_PER_PASS))
        return self.code_passes(coder, codes, passes)[0].reshape(*dither.shape[:-2], self.size)

    @_backend.wide
    def _fold(self, values: np.ndarray) -> np.ndarray:
        """Moves fractions of the basis into the cell around 0, as `(rows, blocks, dim)`."""
        if _backend.widest_float() != "float64":
            raise ValueError(
                "A `.klt` file needs float64, which this device lacks. Compress and decompress "
                "inside `with keras.device('cpu'):`."
            )
        basis, values = self.lattice.basis, values.reshape(-1, self.lattice.dim)
        nearest = as_array(self.lattice.nearest(_backend.convert(values @ basis)))
        coordinates = values - np.rint(nearest @ np.linalg.inv(basis))
        return np.asarray(coordinates).reshape(-1, len(self._scales), self.lattice.dim)

    def _code_rows(
        self, coder: Coder, symbols: np.ndarray | None, dither: np.ndarray
    ) -> np.ndarray:
        triangle = self._frame.triangle
        offsets = ordered_matmul(ordered_matmul(-dither, self._frame.to_symbols), triangle)
        rotated = np.zeros(dither.shape)
        conditionals = self._prior(rotated.reshape(len(dither), -1))
        found = np.zeros(dither.shape, np.int64)
        for block, scale in enumerate(self._scales):
            for k, row in enumerate(triangle):
                conditional = next(conditionals)
                if k == 0:
                    flag = conditional.flag
                known = None if symbols is None else symbols[:, block, k]
                grid = offsets[:, block, k], row[k], scale
                symbol, flag = _code_coordinate(
                    coder, known, conditional._replace(flag=flag), *grid
                )
                found[:, block, k] = symbol
                offsets[:, block] += symbol[:, None] * row
                rotated[:, block, k] = offsets[:, block, k] * scale
        return found


def _code_coordinate(
    coder: Coder,
    symbols: np.ndarray | None,
    conditional: Conditional,
    offsets: np.ndarray,
    step: float,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Codes one symbol a row. Returns them, and the chance now that the block is flagged."""
    flag = conditional.flag

    def cdf(rows: np.ndarray, pivots: np.ndarray) -> np.ndarray:
        smooth = conditional.cdf(rows, (offsets[rows] + (pivots + 0.5) * step) * scale)
        return np.asarray((1 - flag[rows]) * smooth + flag[rows] * (pivots >= 0))

    found, mass = code_integers(coder, symbols, len(offsets), _SYMBOL_BOUNDS, cdf)
    still_possible = (found == 0) & (flag > 0)
    return found, np.divide(
        flag, np.maximum(mass, flag), out=np.zeros_like(flag), where=still_possible
    )


def fingerprint(label: bytes, weights: Iterable[Any]) -> bytes:
    """Returns eight bytes that identify a label and the values of some weights."""
    digest = hashlib.sha256(label)
    for weight in weights:
        values = as_array(weight)
        if not np.isfinite(values).all():
            raise checks.invalid("weights", "finite", getattr(weight, "path", values))
        digest.update(values.astype("<f8").tobytes())
    return digest.digest()[:8]


def _check_pair(quantizer: DitheredLattice, prior: LatticePrior) -> None:
    for name, layer, kind in (
        ("quantizer", quantizer, DitheredLattice),
        ("prior", prior, LatticePrior),
    ):
        if not (isinstance(layer, kind) and layer.built):
            raise checks.invalid(name, f"a {kind.__name__} that has been called or built", layer)
    expected, received = (f"{p.blocks} blocks of {p.lattice.name}" for p in (quantizer, prior))
    if expected != received:
        raise checks.invalid("prior", f"over the quantizer's {expected}", received)
