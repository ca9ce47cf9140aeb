"""Vectors like those that users have, and exact answers about them."""

import functools

import numpy as np

import keras_lattice_runtime as rt

METRICS = ("cosine", "dot", "l2")


def embeddings(count, dim=64, seed=0):
    """Clustered vectors of unequal lengths, with a mean and a falling spectrum."""
    world, rng = np.random.default_rng(dim), np.random.default_rng(seed)
    spectrum = np.arange(2, dim + 2) ** -0.5
    centres = world.normal(size=(20, dim)) + 0.5 * world.normal(size=dim)
    x = (centres[rng.integers(20, size=count)] + rng.normal(size=(count, dim))) * spectrum
    rotation = np.linalg.qr(world.normal(size=(dim, dim)))[0]
    return np.float32(x @ rotation * np.exp(0.2 * rng.normal(size=(count, 1))))


@functools.cache
def fitted(metric="cosine", size=32, dim=64):
    return rt.VectorCodec.fit(embeddings(2000, dim), size, metric)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def exact_scores(queries, x, metric):
    queries, x = np.float64(queries), np.float64(x)
    if metric == "l2":
        queries, x = queries - x[0], x - x[0]
        return np.square(queries).sum(1)[:, None] - 2 * queries @ x.T + np.square(x).sum(1)
    return unit(queries) @ unit(x).T if metric == "cosine" else queries @ x.T


def nearest(queries, x, metric, k=10):
    scores = exact_scores(queries, x, metric)
    return np.argsort(scores if metric == "l2" else -scores, kind="stable")[:, :k]


def overlap(found, true):
    return (found[:, :, None] == true[:, None]).any(axis=2).mean()


def recall(codec, queries, x):
    return overlap(codec.search(queries, codec.encode(x))[1], nearest(queries, x, codec.metric))


def decibels(codec, x):
    """The ratio of signal to error, after a round trip."""
    x = unit(np.float64(x)) if codec.metric == "cosine" else np.float64(x)
    return 10 * np.log10(np.square(x).sum() / np.square(codec.decode(codec.encode(x)) - x).sum())
