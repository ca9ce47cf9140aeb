"""Fits a codec to a sample: centroids, then principal axes, then the bits that each axis gets."""

import functools
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._model import (
    BASIS_UNIT,
    CENTROIDS,
    KNOTS,
    MAX_OCTAVES,
    Model,
    Space,
    directions_and_lengths,
)
from keras_lattice_runtime.vectors._trellis import MAX_BITS

# More rows than this, or more values, hardly change the axes and only slow the fit.
_MAX_ROWS, _MAX_VALUES = 50_000, 1 << 26
_SEEDING_ROUNDS, _LLOYD_ROUNDS = 8, 8
# A cluster with fewer members has memorised them, so their residuals say nothing of later vectors.
_TRUSTED_MEMBERS = 4
# One row in five measures the variance along axes that the other four chose.
_HELD_OUT, _MIN_HELD_OUT = 5, 2
# Later vectors may use axes that the sample left empty, so each has this part of the mean variance.
_VARIANCE_FLOOR = 0.03
# Axes are mixed, which makes their values Gaussian, if their variances are within this factor.
_MIXING_RATIO = 1.15
# The next two were tuned on recall, with some of SciFact's sentences set aside as queries.
# Queries resemble the data, so an error costs this power of its axis's variance. A higher power
# gains a little on the sample's own subject, and loses more on vectors from another.
_WEIGHT_POWER = 0.5
# Quantising shrinks an axis. A power of 1 would undo that wholly, and amplify its noise as much.
_UNSHRINK_POWER = 0.75
# Under this many bytes a vector, each byte of the header costs more accuracy than it brings.
_COMPACT_BYTES = 32
# Up to this many bits an axis, a direction is too coarse to gain from a two-byte scale.
_COARSE_BITS = 1.5
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Tables(NamedTuple):
    """The trellis's tables for 1 to 8 bits, and their squared errors on a unit Gaussian."""

    memories: np.ndarray
    tables: np.ndarray
    distortions: np.ndarray


class Statistics(NamedTuple):
    """What a sample says, whatever the size of the code."""

    space: Space
    centroid_steps: np.ndarray
    centroid_units: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    typical_residual: float


@functools.cache
def shipped_tables() -> Tables:
    with (resources.files(__package__) / "tables.npz").open("rb") as file, np.load(file) as arrays:
        return Tables(**arrays)


def fit(
    sample: np.ndarray, sizes: Iterable[int], metric: str, seed: int, tables: Tables | None = None
) -> Iterator[Model]:
    """Yields the model for codes of each size. The sizes share the measuring of the sample."""
    measure = functools.cache(lambda is_sphere: _measure(sample, metric, is_sphere, seed))
    for size in sizes:
        found = measure(metric == "cosine" or (metric == "dot" and size >= _COMPACT_BYTES))
        yield _build(found, size, metric, tables or shipped_tables(), np.random.default_rng(seed))


def _build(
    found: Statistics, size: int, metric: str, tables: Tables, rng: np.random.Generator
) -> Model:
    is_compact, has_length = size < _COMPACT_BYTES, metric == "dot" and found.space.is_sphere
    is_coarse = metric == "cosine" and 8 * size <= _COARSE_BITS * len(found.axes)
    scale_bytes = 1 if is_compact or is_coarse else 2
    distortions = np.append(1, tables.distortions)
    importance = found.variances ** (1 + _WEIGHT_POWER)
    bits = _allocate(importance, distortions, 8 * (size - 1 - scale_bytes - 2 * has_length))
    basis, variances = _mix(found.axes, found.variances, bits, rng)
    kept = 1 - distortions[bits]
    gains = np.sqrt(variances) / kept**_UNSHRINK_POWER
    # A decoded residual is then about as long as its scale.
    expected_length = np.sqrt(np.square(gains) @ kept)
    if found.space.is_sphere:
        # No residual is longer than 2, but a scale that avoids clipping may be.
        scale_knots = _knots(found.typical_residual, 2.0**-24, 16, fineness=0.5)
    else:
        scale_knots = _knots(found.typical_residual, 2.0**-MAX_OCTAVES, 2.0 ** (MAX_OCTAVES + 8))
    return Model(
        metric=metric,
        scale_bytes=scale_bytes,
        is_normalised=not is_compact,
        has_length=has_length,
        unit=found.space.unit,
        coded_share=float(variances.sum() / found.variances.sum()),
        origin=found.space.origin,
        centroid_units=found.centroid_units,
        scale_knots=scale_knots,
        length_knots=_knots(1, 2.0**-MAX_OCTAVES, 2.0 ** (MAX_OCTAVES + 1)),
        gains=(gains / expected_length).astype(np.float32),
        spreads=(np.sqrt(variances) / expected_length).astype(np.float32),
        weights=((variances / variances.mean()) ** (1 + _WEIGHT_POWER)).astype(np.float32),
        centroid_steps=found.centroid_steps,
        basis_steps=_as_steps(basis, BASIS_UNIT),
        tables=tables.tables,
        memories=tables.memories,
        bits=bits.astype(np.uint8),
    )


def _measure(sample: np.ndarray, metric: str, is_sphere: bool, seed: int) -> Statistics:
    rng = np.random.default_rng(seed)
    count = min(len(sample), _MAX_ROWS, _MAX_VALUES // sample.shape[1])
    rows = np.sort(rng.choice(len(sample), count, replace=False))
    block = inputs.read_rows("sample", sample, rows, metric)
    space = _choose_space(block, metric, is_sphere, rng)
    points = space.points("sample", block, rows)[0].astype(np.float32)
    del block
    centroids, nearest = _cluster(points, rng)
    is_trusted = np.bincount(nearest)[nearest] >= _TRUSTED_MEMBERS
    directions, lengths = directions_and_lengths(points - centroids[nearest * is_trusted])
    axes, variances = _principal_axes(directions[lengths > 0].astype(np.float32), rng)
    exponents = np.frexp(np.abs(centroids).max(axis=1))[1]
    units = np.ldexp(np.float32(1), np.maximum(exponents - 15, -120))
    typical = np.clip(_typical(lengths), 2.0**-16, 1 if is_sphere else 2.0**16)
    return Statistics(space, _as_steps(centroids, units[:, None]), units, axes, variances, typical)


def _choose_space(
    block: np.ndarray, metric: str, is_sphere: bool, rng: np.random.Generator
) -> Space:
    """Takes medians, which a few wild rows cannot move."""
    origin = np.zeros(block.shape[1])
    if metric == "cosine":
        return Space(is_sphere, origin, 1.0)
    some = block[rng.permutation(len(block))[:1024]]
    if metric == "l2":
        origin = np.median(some, axis=0)
    # If all the rows are the same, their own size is the only guide to later ones.
    varied = some - origin if (some != origin).any() else some
    return Space(is_sphere, origin, _typical(directions_and_lengths(varied)[1]))


def _typical(lengths: np.ndarray) -> float:
    return float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0


def _cluster(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Runs k-means. Returns the centroids and the nearest to each point.

    The first two centroids stay at the mean and at zero, for later vectors that suit no cluster.
    """
    fixed = np.array([points.mean(axis=0, dtype=np.float64), np.zeros(points.shape[1])], np.float32)
    energies = np.einsum("ij,ij->i", points, points)
    centroids, newest, distances = fixed, fixed, np.full(len(points), np.inf)
    # Seeds are drawn by their squared distance from earlier seeds, as in k-means++.
    for seeds in np.array_split(np.arange(CENTROIDS - len(fixed)), _SEEDING_ROUNDS):
        distances = np.minimum(distances, energies - 2 * _closeness(points, newest).max(axis=1))
        urgency = distances / rng.exponential(size=len(points))
        chosen = np.argsort(-urgency)[: len(seeds)]
        chosen = chosen[distances[chosen] > 0]
        if not len(chosen):
            break
        distances[chosen], newest = 0, points[chosen]
        centroids = np.concatenate([centroids, newest])
    for _ in range(_LLOYD_ROUNDS):
        nearest = _closeness(points, centroids).argmax(axis=1)
        members = np.split(np.argsort(nearest), np.cumsum(np.bincount(nearest))[:-1])
        for index in range(len(fixed), len(members)):
            if len(members[index]):
                centroids[index] = points[members[index]].mean(axis=0, dtype=np.float64)
    return centroids, _closeness(points, centroids).argmax(axis=1)


def _closeness(points: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    closeness = points @ centroids.T
    closeness -= np.square(centroids).sum(axis=1) / 2
    return closeness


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
    judges, choosers = np.split(directions[rng.permutation(len(directions))], [held])
    moments = choosers.T @ choosers
    variances = np.square(judges @ _eigenvectors(moments)).mean(axis=0, dtype=np.float64)
    variances = _make_falling(variances)
    return _eigenvectors(
        moments + judges.T @ judges
    ), variances / variances.mean() + _VARIANCE_FLOOR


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


def _allocate(importance: np.ndarray, distortions: np.ndarray, budget: int) -> np.ndarray:
    """Gives each bit to the axis that gains most by it. Returns the bits of axes that got any."""
    savings = importance[:, None] * -np.diff(distortions)
    bits = np.bincount(np.argsort(-savings.ravel(), kind="stable")[:budget] // MAX_BITS)
    return bits[bits > 0]


def _mix(
    axes: np.ndarray, variances: np.ndarray, bits: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the coded axes and their variances, in the order of the code."""
    basis, mixed = axes[:, : len(bits)].astype(np.float64), variances[: len(bits)].copy()
    for group in np.split(np.arange(len(bits)), np.flatnonzero(np.diff(bits)) + 1):
        bands = np.log(mixed[group[0]] / mixed[group]) // np.log(_MIXING_RATIO)
        for band in np.split(group, np.flatnonzero(np.diff(bands)) + 1):
            basis[:, band] = basis[:, band] @ np.linalg.qr(rng.normal(size=(len(band),) * 2))[0]
            mixed[band] = mixed[band].mean()
        # Stronger and weaker axes alternate, so that the trellis can trade error between them.
        order = group[np.argsort(np.argsort(np.arange(len(group)) * _GOLDEN_RATIO % 1))]
        basis[:, group], mixed[group] = basis[:, order], mixed[order]
    return basis, mixed


def _knots(typical: float, smallest: float, largest: float, fineness: float = 1) -> np.ndarray:
    """Returns zero and then rising numbers, closest within `fineness` octaves of `typical`."""
    ends = np.arcsinh(np.log2([smallest / typical, largest / typical]) / fineness)
    octaves = fineness * np.sinh(np.linspace(ends[0], ends[1], KNOTS - 1))
    return np.append(0, typical * 2**octaves).astype(np.float32)


def _as_steps(values: np.ndarray, units: float | np.ndarray) -> np.ndarray:
    return np.clip(np.rint(values / units), -32767, 32767).astype(np.int16)
