"""Vectors to codes.

A code depends on its own vector alone. Every product with a matrix is exact, every other sum runs
along one row, and the trellis's search takes each row by itself.
"""

import numpy as np

from keras_lattice_runtime import _stderr as stderr
from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._header import Header
from keras_lattice_runtime.vectors._model import (
    Model,
    divide,
    exact_product,
    refuse_giants,
    round_rows,
)

_SCALE_STEP = 1.1
# Vectors draw a warning if the coded axes hold less than this part of the share that they held
# in the sample. A few odd vectors prove nothing about the rest.
_POOR_FIT, _ROWS_TO_JUDGE = 0.6, 16


def encode(model: Model, vectors: np.ndarray, progress: bool) -> np.ndarray:
    """Returns the codes of any number of vectors."""
    codes = np.zeros((len(vectors), model.size), np.uint8)

    def work(rows: slice) -> np.ndarray:
        return _encode_block(model, vectors, rows, codes[rows])

    pieces = blocks.of_vectors(*vectors.shape)
    tallies = blocks.each(work, pieces, "Encoding" if progress else None)
    coded, count = sum(tallies, np.zeros(2))
    if count >= _ROWS_TO_JUDGE and coded / count < _POOR_FIT * model.coded_share:
        stderr.warn(
            f"These vectors are unlike the codec's sample: the axes that it stores hold "
            f"{coded / count:.0%} of their variation, against {model.coded_share:.0%} of the "
            "sample's. Searches will miss more. Fit a codec to a sample that includes them.",
            stacklevel=3,
        )
    return codes


def _encode_block(model: Model, vectors: np.ndarray, rows: slice, codes: np.ndarray) -> np.ndarray:
    """Fills in `codes`. Returns the sum of the residuals' coded shares, and how many there are."""
    block = inputs.read_rows("x", vectors, rows, model.metric)
    points, lengths = model.space.points("x", block, rows)
    if model.header.has_length:
        refuse_giants("x", lengths, rows)
    cluster = _nearest_centroids(model, points)
    residuals = points - model.centroids[cluster]
    energies = np.square(residuals).sum(axis=1)
    coordinates = exact_product(residuals, model.basis)

    trellis, targets = model.trellis, coordinates / model.spreads
    scales = np.sqrt(trellis.mean_squares(targets, model.weights))
    _avoid_clipping(targets, model.weights, trellis.errors, trellis.edges, scales)
    if not model.is_normalised:
        # The search can then make up for the rounding of the scale.
        scales = model.header.round_scales(scales)
    trellis.find_bits(divide(targets, scales[:, None]), model.weights, codes)

    # Scores are best when a decoded residual is as long as the true one.
    scales = np.sqrt(energies)
    if not model.is_normalised:
        values = trellis.read(codes) * model.gains.astype(np.float64)
        scales = divide(scales, np.sqrt(np.square(values).sum(axis=1)))
    model.header.write(Header(cluster, scales, lengths), codes)
    shares = divide(np.square(coordinates).sum(axis=1), energies)
    # What is left of a vector that is itself a centroid is only rounding.
    is_judged = energies > 1e-6 * model.centroid_energies[cluster]
    return np.array([shares[is_judged].sum(), is_judged.sum()])


def _nearest_centroids(model: Model, points: np.ndarray) -> np.ndarray:
    """Finds what exact arithmetic would. A quick product rules out all but the closest rivals."""
    whole, steps = round_rows(points)
    rough = whole.astype(np.float32) @ model.centroids.T
    # This is twice the most that float32 can lose in a dot product, for each unit of a centroid.
    doubts = model.dim * 2.0**-23 * np.sqrt(np.square(whole).sum(axis=1))
    nearest = np.empty(len(points), np.uint16)
    centroids = model.centroids, model.centroid_energies / 2, np.sqrt(model.centroid_energies)
    _settle(whole, steps[:, 0], rough, doubts, *centroids, nearest)
    return nearest


@compiled
def _settle(
    whole: np.ndarray,
    steps: np.ndarray,
    rough: np.ndarray,
    doubts: np.ndarray,
    centroids: np.ndarray,
    half_energies: np.ndarray,
    lengths: np.ndarray,
    nearest: np.ndarray,
) -> None:
    for row in range(len(whole)):
        step, doubt, assured, best = steps[row], doubts[row], -np.inf, -np.inf
        for cluster in range(len(centroids)):
            lowest = (rough[row, cluster] - doubt * lengths[cluster]) * step
            if lowest - half_energies[cluster] > assured:
                assured = lowest - half_energies[cluster]
        nearest[row] = 0
        for cluster in range(len(centroids)):
            highest = (rough[row, cluster] + doubt * lengths[cluster]) * step
            if highest - half_energies[cluster] >= assured:
                product = 0.0
                for axis in range(whole.shape[1]):
                    product += whole[row, axis] * centroids[cluster, axis]
                if product * step - half_energies[cluster] > best:
                    nearest[row], best = cluster, product * step - half_energies[cluster]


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
