"""Entropy coding of dithered lattice codes."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.compression.exact_prior import Conditional, exact_prior
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.base import transform
from keras_lattice.lattices.frame import get_frame
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice_runtime._klt import arithmetic
from keras_lattice_runtime._klt.arithmetic import as_array, ordered_matmul
from keras_lattice_runtime._klt.coder import Coder, code_integers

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

    def dither(self, key: NoiseKey, positions: tuple[int, ...]) -> np.ndarray:
        """Returns the dither's coordinates in the basis, `(n, *positions, blocks, dim)`."""
        fractions = key.uniform([*positions, len(self._scales), self.lattice.dim], tf.float64)
        nearest = self.lattice.nearest(transform(fractions, self.lattice.basis))
        return np.asarray(fractions.numpy() - self.lattice.coordinates(nearest).numpy())

    def latents(self, codes: np.ndarray, dither: np.ndarray) -> np.ndarray:
        """Returns `z - u`, shaped like `codes`."""
        unit = ordered_matmul(codes.reshape(dither.shape) - dither, self.lattice.basis)
        return np.asarray(unit * self._scales[:, None]).reshape(codes.shape)

    def code(self, coder: Coder, codes: np.ndarray | None, dither: np.ndarray) -> np.ndarray:
        """Writes `codes`, or reads them if `None`. Returns them as `(n, *positions, size)`."""
        rows = dither.reshape(-1, *dither.shape[-2:])
        symbols = None if codes is None else codes.reshape(rows.shape) @ self._frame.to_symbols
        passes = [slice(i, i + _ROWS_PER_PASS) for i in range(0, len(rows), _ROWS_PER_PASS)]
        found = [
            self._code_rows(coder, None if symbols is None else symbols[p], rows[p]) for p in passes
        ]
        coordinates = np.concatenate(found) @ self._frame.to_coordinates
        return np.asarray(coordinates, np.int32).reshape(*dither.shape[:-2], self.size)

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
