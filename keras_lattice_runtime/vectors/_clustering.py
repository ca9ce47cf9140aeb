"""Finds a sample's clusters by k-means."""

import numpy as np

from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors._header import MAX_CLUSTERS

_MIN_CLUSTERS = 256
# Every query is compared with every centroid, and then with the rows of a few clusters. The two
# costs balance when the clusters number about this many times the root of the rows.
_CLUSTERS_PER_ROOT = 2.6
_SEEDING_ROUNDS, _ROWS_PER_SEED = 8, 16
# The rounds stop early once they have taken so many multiplications: about 20 seconds of one core.
_MAX_ROUNDS, _MIN_ROUNDS, _MAX_WORK = 8, 2, 8e11
_PAIRS_PER_BLOCK = 1 << 20


def usual_clusters(rows: int) -> int:
    """Returns the number of clusters that suits so many rows. It is a power of two."""
    nearest_power = 2 ** round(np.log2(_CLUSTERS_PER_ROOT * rows**0.5))
    return int(min(max(nearest_power, _MIN_CLUSTERS), MAX_CLUSTERS))


def cluster(
    points: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns up to `count` centroids, and the nearest to each point.

    The first two stay at the mean and at zero, for later vectors that suit no cluster. If there
    are only a few clusters, all of them are fitted.
    """
    fixed = np.array([points.mean(axis=0, dtype=np.float64), np.zeros(points.shape[1])], np.float32)
    moving = len(fixed) if count > 4 * len(fixed) else 0
    some = points[rng.permutation(len(points))[: _ROWS_PER_SEED * max(count, _MIN_CLUSTERS)]]
    centroids = _seed(some, fixed[: max(moving, 1)], count, rng)
    nearest = _nearest(points, centroids)[0]
    for _ in range(int(np.clip(_MAX_WORK / (points.size * count), _MIN_ROUNDS, _MAX_ROUNDS))):
        members = np.split(np.argsort(nearest), np.cumsum(np.bincount(nearest))[:-1])
        for index in range(moving, len(members)):
            if len(members[index]):
                centroids[index] = points[members[index]].mean(axis=0, dtype=np.float64)
        nearest = _nearest(points, centroids)[0]
    return centroids, nearest


def _seed(
    points: np.ndarray, first: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Adds points to `first`, drawn by their squared distance from the others, as in k-means++."""
    energies = np.einsum("ij,ij->i", points, points)
    seeds, distances = [first], np.full(len(points), np.inf)
    for wanted in np.array_split(np.arange(count - len(first)), _SEEDING_ROUNDS):
        distances = np.minimum(distances, energies - 2 * _nearest(points, seeds[-1])[1])
        urgency = distances / rng.exponential(size=len(points))
        chosen = np.argsort(-urgency)[: len(wanted)]
        chosen = chosen[distances[chosen] > 0]
        if not len(chosen):
            break
        distances[chosen] = 0
        seeds.append(points[chosen])
    return np.concatenate(seeds)


def _nearest(points: np.ndarray, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each point's nearest centroid, and their dot product less half the centroid's own."""
    half_energies = np.square(centroids).sum(axis=1) / 2
    nearest, best = np.empty(len(points), np.int64), np.empty(len(points), np.float32)

    def work(rows: slice) -> None:
        closeness = points[rows] @ centroids.T
        closeness -= half_energies
        nearest[rows] = closeness.argmax(axis=1)
        best[rows] = closeness[np.arange(len(closeness)), nearest[rows]]

    blocks.each(work, blocks.split(len(points), max(256, _PAIRS_PER_BLOCK // len(centroids))))
    return nearest, best
