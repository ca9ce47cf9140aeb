"""Puts queries in the terms of a model.

A row's *merit* for a query is `pull * base + offset + slope * (coordinates @ v)`, with the base of
the row's cluster, and the row's own `Terms` and values `v`. The score is the merit times the
query's *unit*. Every sum here is added in a fixed order, so a query's numbers are the same alone
and in a batch, and on any machine.
"""

from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined
from keras_lattice_runtime._lanes import aligned, convert, load, spread, total
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._model import BASIS_UNIT, Model

_LANES = 32


class Queries(NamedTuple):
    """Each field has a row for each query."""

    coordinates: np.ndarray  # On the coded axes, times the gains.
    bases: np.ndarray  # The merit of each centroid.
    units: np.ndarray


class QueryMaker:
    """A model's matrices, in the form that one query reads fastest."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._axes = _in_lanes(model.basis_steps.T), np.float32(model.gains * BASIS_UNIT)
        self._centroids = _in_lanes(model.centroid_steps), model.centroid_units

    def __call__(self, vectors: np.ndarray, rows: slice) -> Queries:
        model, is_l2 = self._model, self._model.metric == "l2"
        block = inputs.read_rows("queries", vectors, rows, model.metric)
        if is_l2:
            block = model.space.points("queries", block, rows)[0]
        queries = Queries(
            np.empty((len(block), len(model.gains)), np.float32),
            np.empty((len(block), model.clusters), np.float32),
            np.empty(len(block)),
        )
        _project(block, is_l2, *self._axes, *self._centroids, *queries)
        if model.metric != "cosine":
            queries.units[:] *= -2 * model.unit**2 if is_l2 else model.unit
        else:
            queries.units.fill(1)
        return queries


def _in_lanes(matrix: np.ndarray) -> np.ndarray:
    """Pads the rows with zeros to whole lanes."""
    width = matrix.shape[1] + -matrix.shape[1] % _LANES
    padded = aligned(len(matrix) * width, np.int16).reshape(-1, width)
    padded[:, : matrix.shape[1]], padded[:, matrix.shape[1] :] = matrix, 0
    return padded


@compiled
def _project(
    block: np.ndarray,
    is_l2: bool,
    axes: np.ndarray,
    axis_units: np.ndarray,
    centroids: np.ndarray,
    centroid_units: np.ndarray,
    coordinates: np.ndarray,
    bases: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Under L2 a query keeps its length. Otherwise it is divided by it."""
    point = np.zeros(axes.shape[1], np.float32)
    for query in range(len(block)):
        lengths[query] = length = 1.0 if is_l2 else _length(block, query)
        for axis in range(block.shape[1]):
            point[axis] = block[query, axis] / length if length > 0 else 0
        for axis in range(len(axes)):
            coordinates[query, axis] = _dot(point, axes, axis) * axis_units[axis]
        for cluster in range(len(centroids)):
            unit = centroid_units[cluster]
            if is_l2:
                bases[query, cluster] = -_squared_distance(point, centroids, cluster, unit) / 2
            else:
                bases[query, cluster] = _dot(point, centroids, cluster) * unit


@inlined
def _length(block: np.ndarray, row: int) -> float:
    peak = squares = 0.0
    for axis in range(block.shape[1]):
        peak = max(peak, abs(block[row, axis]))
    for axis in range(block.shape[1] if peak > 0 else 0):
        squares += (block[row, axis] / peak) ** 2
    return peak * np.sqrt(squares)


@inlined
def _dot(point: np.ndarray, matrix: np.ndarray, row: int) -> float:
    sums = spread(np.float32(0), _LANES)
    for start in range(0, len(point), _LANES):
        steps = convert(load(matrix, row * len(point) + start, _LANES), np.float32)
        sums = sums + steps * load(point, start, _LANES)
    return total(sums)


@inlined
def _squared_distance(point: np.ndarray, matrix: np.ndarray, row: int, unit: float) -> float:
    sums = spread(np.float32(0), _LANES)
    for start in range(0, len(point), _LANES):
        steps = convert(load(matrix, row * len(point) + start, _LANES), np.float32)
        gaps = steps * unit - load(point, start, _LANES)
        sums = sums + gaps * gaps
    return total(sums)
