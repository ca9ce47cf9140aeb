"""Vectors to codes.

A code depends on its own vector alone. Every product with a matrix is exact, every other sum runs
along one row, and each lane of the trellis's search works by itself.
"""

import warnings

import numpy as np

from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._model import Model, divide, exact_product, refuse_giants
from keras_lattice_runtime.vectors._trellis import TABLE_UNIT, table_sizes

# The trellis's squared error is about this many times the bound of 4 ** -bits.
_EXCESS_ERROR = 1.3
_SCALE_STEP = 1.1
# Vectors draw a warning if the coded axes hold less than this part of the share that they held
# in the sample. A few odd vectors prove nothing about the rest.
_POOR_FIT, _ROWS_TO_JUDGE = 0.6, 16


def encode(model: Model, vectors: np.ndarray, progress: bool) -> np.ndarray:
    """Returns the codes of any number of vectors."""
    codes = np.zeros((len(vectors), model.size), np.uint8)
    edges = _edges(model)

    def work(rows: slice) -> np.ndarray:
        return _encode_block(model, edges, vectors, rows, codes[rows])

    pieces = blocks.of_vectors(*vectors.shape)
    tallies = blocks.each(work, pieces, "Encoding" if progress else None)
    coded, count = sum(tallies, np.zeros(2))
    if count >= _ROWS_TO_JUDGE and coded / count < _POOR_FIT * model.coded_share:
        warnings.warn(
            f"These vectors are unlike the codec's sample: the axes that it stores hold "
            f"{coded / count:.0%} of their variation, against {model.coded_share:.0%} of the "
            "sample's. Searches will miss more. Fit a codec to a sample that includes them.",
            stacklevel=3,
        )
    return codes


def _encode_block(
    model: Model, edges: np.ndarray, vectors: np.ndarray, rows: slice, codes: np.ndarray
) -> np.ndarray:
    """Fills in `codes`. Returns the sum of the residuals' coded shares, and how many there are."""
    block = inputs.read_rows("x", vectors, rows, model.metric)
    points, lengths = model.space.points("x", block, rows)
    if model.has_length:
        refuse_giants("x", lengths, rows)
        _write_number(model.length_knots, lengths, codes[:, 1 + model.scale_bytes :][:, :2])

    closeness = exact_product(points, model.centroids.T) - model.centroid_energies / 2
    codes[:, 0] = closeness.argmax(axis=1)
    residuals = points - model.centroids[codes[:, 0]]
    energies = np.square(residuals).sum(axis=1)
    coordinates = exact_product(residuals, model.basis)

    targets = coordinates / model.spreads
    scales = np.sqrt(np.square(targets).mean(axis=1))
    errors = _EXCESS_ERROR / (1 << 2 * model.trellis.bits)
    _avoid_clipping(targets, model.weights, errors, edges, scales)
    scale_field = codes[:, 1 : 1 + model.scale_bytes]
    if not model.is_normalised:
        # The search can then make up for the rounding of the scale.
        _write_number(model.scale_knots, scales, scale_field)
        scales = model.read_headers(codes).scale
    model.trellis.find_bits(divide(targets, scales[:, None]), model.weights, codes)

    # Scores are best when a decoded residual is as long as the true one.
    scales = np.sqrt(energies)
    if not model.is_normalised:
        values = model.trellis.read(codes) * model.gains.astype(np.float64)
        scales = divide(scales, np.sqrt(np.square(values).sum(axis=1)))
    _write_number(model.scale_knots, scales, scale_field)
    shares = divide(np.square(coordinates).sum(axis=1), energies)
    # What is left of a vector that is itself a centroid is only rounding.
    is_judged = energies > 1e-6 * model.centroid_energies[codes[:, 0]]
    return np.array([shares[is_judged].sum(), is_judged.sum()])


def _edges(model: Model) -> np.ndarray:
    """Returns, for each axis, the largest value that a typical state of the trellis offers."""
    tables = np.split(model.tables * TABLE_UNIT, np.cumsum(table_sizes(model.memories))[:-1])
    largest = [table.reshape(2 << index, -1).max(axis=0) for index, table in enumerate(tables)]
    return np.array([values.mean() for values in largest])[model.bits - 1]


def _write_number(knots: np.ndarray, numbers: np.ndarray, field: np.ndarray) -> None:
    """Writes the nearest knot in one byte, or a knot and a fraction in two."""
    below = np.clip(np.searchsorted(knots, numbers) - 1, 0, len(knots) - 2)
    places = below + (numbers - knots[below]) / np.diff(knots)[below]
    per_knot = 256 ** (field.shape[1] - 1)
    whole = np.clip(np.rint(places * per_knot), 0, 256 * per_knot - 1)
    field[:] = whole.astype(f">u{field.shape[1]}").view(np.uint8).reshape(field.shape)


@compiled
def _avoid_clipping(
    targets: np.ndarray,
    weights: np.ndarray,
    errors: np.ndarray,
    edges: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Raises a row's scale while that saves more error past the tables' edges than it adds within.

    This protects a vector whose energy lies on a few axes that the sample found weak.
    """
    for row in range(len(targets)):
        scale, least = scales[row], np.inf
        while True:
            cost = 0.0
            for axis in range(len(weights)):
                excess = max(abs(targets[row, axis]) - scale * edges[axis], 0.0)
                cost += weights[axis] * (errors[axis] * scale * scale + excess * excess)
            if not cost < least:
                break
            scales[row], least = scale, cost
            scale *= _SCALE_STEP
