"""Dithered codes as elements of a group."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices.noise import NoiseKey, row_seeds
from keras_lattice.lattices.product import ProductLattice

_LIMIT = 2**31
# A dither is named by a seed and an index, and has entered a row so many times.
_TERM = np.dtype([("seed", np.int64), ("index", np.int64), ("count", np.int64)])


class Code:
    """Integer codes that form a group, together with their dither.

    A code stands for the latent `z - u`, so adding integers alone would decode with the wrong
    `u`. A `Code` also counts, exactly, how often each dither has entered each row. `decode` takes
    one in place of codes and seed, and gives the latents' own sum.

    Codes can be added, subtracted, negated, multiplied by an integer and passed to `sum`. A batch
    of one broadcasts. Indexing picks rows, each with its dither, and `code[5]` is a batch of one.

    Args:
        coordinates: `(n, ..., latent_dim)` integers from `encode`.
        seed: The seed that they were encoded with, or `(n,)` seeds, one for each row.
        first_index: The first index that they were encoded with.

    Example:
        >>> layer, x = kl.DitheredLattice("E8"), np.ones((2, 8))
        >>> a, b = (kl.Code(layer.encode(x, seed), seed) for seed in (1, 2))
        >>> bool(np.allclose(layer.decode(a - b), layer.decode(a) - layer.decode(b), atol=1e-6))
        True
        >>> sum([a, b, a])[1] == 2 * a[1] + b[1]
        True
    """

    __array_ufunc__ = None  # So that NumPy's integers leave `k * code` to `__rmul__`.

    def __init__(self, coordinates: Any, seed: Any = 0, first_index: int = 0) -> None:
        values = _backend.to_numpy(coordinates)
        if values.dtype.kind not in "iu" or values.ndim < 2:
            received = f"{values.dtype} {values.shape}"
            raise checks.invalid("coordinates", "a batch of integer codes", received)
        _check_size("coordinates", values)
        self._coordinates = values.astype(np.int64)
        self._coordinates.flags.writeable = False
        # `(n, terms)`. Each row's are sorted, with no repeats, and then padded with zeros.
        self._dithers = np.ones((len(values), 1), _TERM)
        seeds, indices = row_seeds(seed, len(values), first_index)
        self._dithers["seed"][:, 0], self._dithers["index"][:, 0] = seeds, indices

    @property
    def coordinates(self) -> np.ndarray:
        """The integer part."""
        return self._coordinates

    @_backend.wide
    def latents(self, grid: ProductLattice) -> Tensor:
        """Returns `z - u` on that lattice, in float64."""
        points, (rows, *positions, dim) = grid.points(self._coordinates), self._coordinates.shape
        if not self._dithers.size:
            return points
        terms = self._dithers.ravel()
        key = NoiseKey(terms["seed"].copy(), terms["index"].copy())
        dithers = ops.reshape(grid.dither(key, positions), [rows, -1, *positions, dim])
        counts = self._dithers["count"][(..., *[None] * (len(positions) + 1))]
        return points - ops.sum(_backend.constant_like(dithers, counts) * dithers, 1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        coordinates, dithers = state["_coordinates"], state["_dithers"]
        if isinstance(dithers, dict):  # Release 0.1.0 counted the dithers of whole batches.
            terms = np.zeros((len(coordinates), len(dithers) + 1), _TERM)
            for column, ((seed, first, size), count) in zip(terms.T, dithers.items(), strict=False):
                column["seed"], column["count"] = seed, count
                column["index"] = first + np.arange(size)
            state = vars(_assembled(coordinates, terms))
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self._coordinates)

    def __iter__(self) -> Iterator["Code"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, rows: Any) -> "Code":
        index = _backend.to_numpy(rows) if _backend.is_tensor(rows) else rows
        if isinstance(index, tuple) or index is None or np.ndim(index) > 1:
            raise checks.invalid("rows", "an index of the first axis alone", rows)
        if isinstance(index, numbers.Integral) and not isinstance(index, bool):
            row = range(len(self))[int(index)]
            index = slice(row, row + 1)
        else:
            index = np.arange(len(self))[index].ravel()
        return _assembled(self._coordinates[index], self._dithers[index])

    def __add__(self, other: "Code") -> "Code":
        if not isinstance(other, Code):
            return NotImplemented
        ours, theirs = self._coordinates.shape, other._coordinates.shape
        if ours[1:] != theirs[1:] or (ours[0] != theirs[0] and 1 not in (ours[0], theirs[0])):
            raise checks.invalid("other.coordinates.shape", f"{ours}, or a batch of one", theirs)
        total = self._coordinates + other._coordinates
        both = self._dithers, other._dithers
        return _assembled(
            total, np.hstack([np.broadcast_to(d, (len(total), d.shape[1])) for d in both])
        )

    def __radd__(self, other: int) -> "Code":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: int) -> "Code":
        if not isinstance(factor, numbers.Integral):
            return NotImplemented
        factor = checks.integer("factor", factor, 1 - _LIMIT, _LIMIT - 1)
        dithers = self._dithers.copy()
        dithers["count"] *= factor
        return _assembled(factor * self._coordinates, dithers)

    __rmul__ = __mul__

    def __neg__(self) -> "Code":
        return -1 * self

    def __sub__(self, other: "Code") -> "Code":
        return self + -other if isinstance(other, Code) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Code)
            and np.array_equal(self._coordinates, other._coordinates)
            and (not len(self) or np.array_equal(self._dithers, other._dithers))
        )

    def __repr__(self) -> str:
        return f"<Code shape={self._coordinates.shape} dithers={self._dithers.shape[1]}>"


def _assembled(coordinates: np.ndarray, dithers: np.ndarray) -> Code:
    """Makes a code, with each row's terms in the one form that equal sums share."""
    code = Code(coordinates)
    terms = np.take_along_axis(dithers, np.lexsort((dithers["index"], dithers["seed"])), 1)
    is_first = np.ones(terms.shape, bool)
    is_first[:, 1:] = (np.diff(terms["seed"]) != 0) | (np.diff(terms["index"]) != 0)
    merged, rows = terms[is_first], np.nonzero(is_first)[0]
    merged["count"] = np.add.reduceat(terms["count"].ravel(), np.flatnonzero(is_first))
    _check_size("a dither's multiple", merged["count"])
    merged, rows = merged[merged["count"] != 0], rows[merged["count"] != 0]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    code._dithers = np.zeros((len(terms), places.max(initial=-1) + 1), _TERM)
    code._dithers[rows, places] = merged
    return code


def _check_size(name: str, values: np.ndarray) -> None:
    if values.size and (largest := max(int(values.max()), -int(values.min()))) >= _LIMIT:
        raise checks.invalid(name, "below 2^31 in magnitude", largest)
