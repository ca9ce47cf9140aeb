"""Fits a codec to a sample: centroids, then principal axes, then the bits that each axis gets."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _clustering as clustering
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors import _rates as rates
from keras_lattice_runtime.vectors._header import KNOTS, LENGTH_BITS, MIN_SCALE_BITS, HeaderFormat
from keras_lattice_runtime.vectors._model import (
    BASIS_UNIT,
    MAX_OCTAVES,
    Model,
    Space,
    directions_and_lengths,
)

# More rows than this hardly change the axes, and only slow the fit.
_ROWS_FOR_AXES = 50_000
# The clusters are fitted to so many rows each, if the sample has them and they fit in memory.
_ROWS_PER_CLUSTER, _MAX_VALUES = 64, 1 << 26
_ROWS_FOR_MEDIANS = 1024
# A cluster with fewer members has memorised them, so their residuals say nothing of later vectors.
_TRUSTED_MEMBERS = 4
# One row in five measures the variance along axes that the other four chose.
_HELD_OUT, _MIN_HELD_OUT = 5, 2
# Later vectors may use axes that the sample left empty, so each has this part of the mean variance.
_VARIANCE_FLOOR = 0.03
# Most vectors never do, and coding an axis that is empty adds noise. So in deciding whether to code
# an axis at all, only this share of the floor counts.
_FLOOR_IN_USE = 0.4
# Axes are mixed, which makes their values Gaussian, if their variances are within this factor.
_MIXING_RATIO = 1.15
# The next two were tuned on recall, with some of SciFact's sentences set aside as queries.
# Queries resemble the data, so an error costs a power of its axis's variance. A higher power gains
# on the sample's own subject, but in a short code it leaves out axes that another subject needs.
# So the power rises between these numbers of bits an axis.
_WEIGHT_BITS, _WEIGHT_POWERS = (1, 2), (0.35, 0.5)
# Quantising shrinks an axis. A power of 1 would undo that wholly, and amplify its noise as much.
_UNSHRINK_POWER = 0.6
# Under this many bytes a vector, a length of its own costs more accuracy than it brings.
_BYTES_FOR_A_LENGTH = 32
# Up to this many bits an axis, a code is too coarse to show the rounding of the shortest scale.
_COARSE_BITS, _FINE_SCALE_BITS = 3, 12


class Statistics(NamedTuple):
    """What a sample says, whatever the size of the code."""

    space: Space
    centroid_steps: np.ndarray
    centroid_units: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    typical_residual: float


def fit(
    sample: np.ndarray, sizes: Iterable[int], metric: str, seed: int, clusters: int
) -> Iterator[Model]:
    """Yields the model for codes of each size. The sizes share the measuring of the sample."""
    measure = functools.cache(lambda is_sphere: _measure(sample, metric, is_sphere, seed, clusters))
    for size in sizes:
        found = measure(metric == "cosine" or (metric == "dot" and size >= _BYTES_FOR_A_LENGTH))
        yield _build(found, size, metric, np.random.default_rng(seed))


def _build(found: Statistics, size: int, metric: str, rng: np.random.Generator) -> Model:
    header = _choose_header(found, size, metric)
    power = np.interp(8 * size / len(found.axes), _WEIGHT_BITS, _WEIGHT_POWERS)
    weights, first = found.variances**power, header.bits // 4
    unheard = found.variances - (1 - _FLOOR_IN_USE) * _VARIANCE_FLOOR
    trellis = rates.lay_out(weights * found.variances, weights * unheard, first, 2 * size - first)
    chosen = np.arange(len(trellis.stages))[::-1]
    basis, variances = _mix(found.axes[:, chosen], found.variances[chosen], trellis.stages, rng)
    kept = 1 - trellis.errors
    gains = np.sqrt(variances) / kept**_UNSHRINK_POWER
    # A decoded residual is then about as long as its scale.
    expected_length = np.sqrt(np.square(gains) @ kept)
    return Model(
        metric=metric,
        header=header,
        trellis=trellis,
        is_normalised=True,
        unit=found.space.unit,
        coded_share=float(variances.sum() / found.variances.sum()),
        origin=found.space.origin,
        centroid_units=found.centroid_units,
        gains=(gains / expected_length).astype(np.float32),
        spreads=(np.sqrt(variances) / expected_length).astype(np.float32),
        weights=((variances / variances.mean()) ** (1 + power)).astype(np.float32),
        centroid_steps=found.centroid_steps,
        basis_steps=_as_steps(basis, BASIS_UNIT),
    )


def _choose_header(found: Statistics, size: int, metric: str) -> HeaderFormat:
    clusters = len(found.centroid_units)
    cluster_bits = (clusters - 1).bit_length()
    # Off the sphere a scale must also tell a long vector from a short one.
    is_wide = not found.space.is_sphere and size >= _BYTES_FOR_A_LENGTH
    is_fine = is_wide or 8 * size > _COARSE_BITS * len(found.axes)
    scale_bits = _FINE_SCALE_BITS if is_fine else MIN_SCALE_BITS
    scale_bits += -(cluster_bits + scale_bits) % 4  # The trellis starts on a half-byte.
    if found.space.is_sphere:
        # No residual is longer than 2, but a scale that avoids clipping may be.
        scale_knots = _knots(found.typical_residual, 2.0**-24, 16, fineness=0.5)
    else:
        scale_knots = _knots(found.typical_residual, 2.0**-MAX_OCTAVES, 2.0 ** (MAX_OCTAVES + 8))
    length_bits = LENGTH_BITS if metric == "dot" and found.space.is_sphere else 0
    length_knots = _knots(1, 2.0**-MAX_OCTAVES, 2.0 ** (MAX_OCTAVES + 1))
    return HeaderFormat(clusters, cluster_bits, scale_bits, length_bits, scale_knots, length_knots)


def _measure(
    sample: np.ndarray, metric: str, is_sphere: bool, seed: int, clusters: int
) -> Statistics:
    rng, dim = np.random.default_rng(seed), sample.shape[1]
    wanted = min(max(_ROWS_FOR_AXES, _ROWS_PER_CLUSTER * clusters), _MAX_VALUES // dim)
    rows = np.sort(rng.choice(len(sample), min(len(sample), wanted), replace=False))
    some = np.sort(rng.permutation(rows)[:_ROWS_FOR_MEDIANS])
    space = _choose_space(inputs.read_rows("sample", sample, some, metric), metric, is_sphere)
    points = np.empty((len(rows), dim), np.float32)
    for piece in blocks.of_vectors(*points.shape):
        block = inputs.read_rows("sample", sample, rows[piece], metric)
        points[piece] = space.points("sample", block, rows[piece])[0]
    centroids, nearest = clustering.cluster(points, clusters, rng)
    is_trusted = np.bincount(nearest)[nearest] >= _TRUSTED_MEMBERS
    some = rng.permutation(len(points))[:_ROWS_FOR_AXES]
    directions, lengths = directions_and_lengths(
        points[some] - centroids[(nearest * is_trusted)[some]]
    )
    axes, variances = _principal_axes(directions[lengths > 0].astype(np.float32), rng)
    exponents = np.frexp(np.abs(centroids).max(axis=1))[1]
    units = np.ldexp(np.float32(1), np.maximum(exponents - 15, -120))
    typical = np.clip(_typical(lengths), 2.0**-16, 1 if is_sphere else 2.0**16)
    return Statistics(space, _as_steps(centroids, units[:, None]), units, axes, variances, typical)


def _choose_space(some: np.ndarray, metric: str, is_sphere: bool) -> Space:
    """Takes medians, which a few wild rows cannot move."""
    origin = np.zeros(some.shape[1])
    if metric == "cosine":
        return Space(is_sphere, origin, 1.0)
    if metric == "l2":
        origin = np.median(some, axis=0)
    # If all the rows are the same, their own size is the only guide to later ones.
    varied = some - origin if (some != origin).any() else some
    return Space(is_sphere, origin, _typical(directions_and_lengths(varied)[1]))


def _typical(lengths: np.ndarray) -> float:
    return float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0


def _principal_axes(
    directions: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the axes as columns, strongest first, and the variance that new rows have on each.

    A sample flatters its own strong axes, and finds nothing on most axes if it has few rows. So
    the variances are measured on rows that had no part in choosing the axes.
    """
    dim, held = directions.shape[1], len(directions) // _HELD_OUT
    if held < _MIN_HELD_OUT:
        return np.linalg.qr(rng.normal(size=(dim, dim)))[0], np.ones(dim)
    judges, choosers = np.split(directions, [held])
    moments = choosers.T @ choosers
    variances = np.square(judges @ _eigenvectors(moments)).mean(axis=0, dtype=np.float64)
    variances = _make_falling(variances)
    axes = _eigenvectors(moments + judges.T @ judges)
    return axes, variances / variances.mean() + _VARIANCE_FLOOR


def _eigenvectors(moments: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.eigh(moments)[1][:, ::-1])


def _make_falling(values: np.ndarray) -> np.ndarray:
    """Replaces each run that rises by its mean, until none does: isotonic regression."""
    runs: list[tuple[float, int]] = []
    for value in values:
        total, count = float(value), 1
        while runs and runs[-1][0] / runs[-1][1] < total / count:
            earlier = runs.pop()
            total, count = total + earlier[0], count + earlier[1]
        runs.append((total, count))
    return np.repeat([total / count for total, count in runs], [count for _, count in runs])


def _mix(
    axes: np.ndarray, variances: np.ndarray, stages: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rotates the axes within bands of about equal variance. No band ends inside a stage."""
    basis, mixed = axes.astype(np.float64), variances.copy()
    of_stage = variances[np.searchsorted(stages, stages)]
    bands = np.log(variances.max() / of_stage) // np.log(_MIXING_RATIO)
    for band in np.split(np.arange(len(stages)), np.flatnonzero(np.diff(bands)) + 1):
        basis[:, band] = basis[:, band] @ np.linalg.qr(rng.normal(size=(len(band),) * 2))[0]
        mixed[band] = mixed[band].mean()
    return basis, mixed


def _knots(typical: float, smallest: float, largest: float, fineness: float = 1) -> np.ndarray:
    """Returns zero and then rising numbers, closest within `fineness` octaves of `typical`."""
    ends = np.arcsinh(np.log2([smallest / typical, largest / typical]) / fineness)
    octaves = fineness * np.sinh(np.linspace(ends[0], ends[1], KNOTS - 1))
    return np.append(0, typical * 2**octaves).astype(np.float32)


def _as_steps(values: np.ndarray, units: float | np.ndarray) -> np.ndarray:
    return np.clip(np.rint(values / units), -32767, 32767).astype(np.int16)
