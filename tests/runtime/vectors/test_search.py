import functools

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _scans, _search
from tests.runtime.vectors.samples import (
    METRICS,
    embeddings,
    exact_scores,
    fitted,
    nearest,
    overlap,
    recall,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
X, QUERIES = embeddings(1100, seed=1), embeddings(37, seed=2)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [12, 40])
def test_a_search_is_exact_on_the_decoded_vectors(metric, size):
    codec = fitted(metric, size)
    codes = codec.encode(X)
    scores, rows = codec.search(QUERIES, codes, k=7)
    assert (scores.dtype, rows.dtype) == (np.float32, np.int64)
    expected = exact_scores(QUERIES, codec.decode(codes), metric)
    best = np.take_along_axis(expected, nearest(QUERIES, codec.decode(codes), metric, 7), axis=1)
    np.testing.assert_allclose(scores, best, atol=2e-3)
    np.testing.assert_allclose(scores, np.take_along_axis(expected, rows, axis=1), atol=2e-3)
    np.testing.assert_array_equal(codec.score(QUERIES, codes, rows), scores)


@pytest.mark.parametrize("metric", METRICS)
def test_scores_estimate_the_true_ones(metric):
    codec, true = fitted(metric), exact_scores(QUERIES, X, metric)
    errors = (codec.score(QUERIES, codec.encode(X), np.arange(len(X))) - true) / true.std()
    assert abs(errors.mean()) < 0.01
    assert errors.std() < 0.05


@pytest.mark.parametrize("metric", METRICS)
def test_results_mean_what_those_of_faiss_do(metric):
    faiss = pytest.importorskip("faiss")
    x, queries = X[:6].copy(), QUERIES.copy()
    if metric == "cosine":
        faiss.normalize_L2(x)
        faiss.normalize_L2(queries)
    flat = faiss.IndexFlatL2(64) if metric == "l2" else faiss.IndexFlatIP(64)
    flat.add(x)
    their_scores, their_rows = flat.search(queries, 9)
    scores, rows = fitted(metric, 64).search(QUERIES, fitted(metric, 64).encode(X[:6]), k=9)
    assert (rows == their_rows).mean() > 0.97
    np.testing.assert_allclose(scores[:, :6], their_scores[:, :6], atol=0.1)
    np.testing.assert_array_equal(scores[:, 6:], np.sign(their_scores[:, 6:]) * np.inf)


def test_recall_beats_product_quantisation_of_the_same_size():
    faiss = pytest.importorskip("faiss")
    peer = faiss.index_factory(64, "PQ16np")
    peer.pq.cp.niter = 4
    peer.train(embeddings(2000))
    peer.add(X)
    theirs = overlap(peer.search(QUERIES, 10)[1], nearest(QUERIES, X, "l2"))
    assert recall(fitted("l2", 16), QUERIES, X) > theirs + 0.05


@pytest.mark.parametrize("threads", ["1", "3"])
def test_ties_go_to_the_earlier_row_however_the_work_is_cut(threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    for name, value in [
        ("_ROWS_PER_BLOCK", 8),
        ("_QUERIES_PER_BATCH", 30),
        ("_QUERIES_PER_GROUP", 16),
    ]:
        monkeypatch.setattr(_search, name, value)
    codes = np.tile(fitted().encode(X[:40]), (5, 1))
    rows = fitted().search(X[:40], codes, k=5)[1]
    np.testing.assert_array_equal(rows, np.arange(200).reshape(5, 40).T)


@pytest.mark.parametrize(
    ("metric", "worst"), [("cosine", -np.inf), ("dot", -np.inf), ("l2", np.inf)]
)
def test_missing_rows_are_minus_one_with_the_worst_score(metric, worst):
    codec = fitted(metric)
    codes = codec.encode(X[:3])
    scores, rows = codec.search(QUERIES[0], codes[:0], k=2)
    assert (scores.tolist(), rows.tolist()) == ([[worst] * 2], [[-1] * 2])
    assert codec.score(QUERIES[0], codes, [[2, -1]])[0, 1] == worst
    assert codec.search(QUERIES[:0], codes)[0].shape == (0, 10)
    assert codec.score(QUERIES[:2], codes, np.empty((2, 0), int)).shape == (2, 0)


def test_a_zero_query_scores_zero_under_the_dot_product():
    scores, rows = fitted("dot").search(np.zeros(64), fitted("dot").encode(X[:2]), k=3)
    assert (scores.tolist(), rows.tolist()) == ([[0, 0, -np.inf]], [[0, 1, -1]])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [12, 40])
def test_any_bytes_are_codes(metric, size, rng):
    codes = rng.integers(256, size=(300, size), dtype=np.uint8)
    codes[0], codes[1] = 0, 255
    assert np.isfinite(fitted(metric, size).decode(codes)).all()
    rows = fitted(metric, size).search(QUERIES[:2], codes, k=300)[1]
    np.testing.assert_array_equal(np.sort(rows), [np.arange(300)] * 2)


def test_bad_arguments_are_refused():
    codec = fitted()
    codes = codec.encode(X[:5])
    for call, message in [
        (lambda: codec.search(QUERIES, codes, k=0), "`k`"),
        (lambda: codec.search(QUERIES[:, :9], codes), "`queries` must have the shape"),
        (lambda: codec.search(np.zeros(64), codes), "row 0 is all zeros"),
        (lambda: codec.search(np.full(64, np.nan), codes[:0]), "NaN"),
        (lambda: codec.search(QUERIES, X), "`codes` must be uint8"),
        (lambda: codec.score(QUERIES[0], codes, [5]), "below 5"),
        (lambda: codec.score(QUERIES[0], codes, [-2]), "below 5"),
        (lambda: codec.score(QUERIES[0], codes, [1.0]), "integers"),
        (lambda: codec.score(QUERIES[:2], codes, [[1]] * 3), "a row for each query"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@functools.cache
def collection(kind, metric):
    """A codec, queries and codes, wide enough for the shortcut."""
    rng, x = np.random.default_rng(0), embeddings(4060, 128)
    if kind == "flat":
        x = rng.normal(size=x.shape)
    elif kind == "near copies":
        x = x[rng.integers(200, size=len(x))] + 0.01 * rng.normal(size=x.shape)
    elif kind == "wild lengths":
        x = x * np.exp(rng.normal(size=(len(x), 1)))
    codec = rt.VectorCodec.fit(x[60:2060], 40, metric)
    queries = rng.normal(size=(60, 128)) * x.std() if kind == "other queries" else x[:60]
    return codec, queries, codec.encode(x[60:])


@pytest.fixture
def shortcuts(monkeypatch):
    """Makes a few thousand rows count as many."""
    monkeypatch.setattr(_search, "EXHAUSTIVE_ROWS", 1000)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["usual", "flat", "near copies", "wild lengths", "other queries"])
def test_shortcuts_lose_next_to_nothing(kind, metric, shortcuts):
    codec, queries, codes = collection(kind, metric)
    every = codec.search(queries, codes, exhaustive=True)[1]
    assert overlap(codec.search(queries, codes)[1], every) > 0.995
    few = np.vstack([codec.search(part, codes)[1] for part in np.split(queries, 20)])
    assert overlap(few, every) > 0.995


def weakly_related(fall, share):
    """Wide vectors, whose neighbours agree with them a little on each of many axes."""
    rng = np.random.default_rng(0)
    topics, x = (rng.normal(size=(n, 768)) * np.arange(1, 769) ** -fall for n in (400, 4060))
    return x + share * topics[rng.integers(len(topics), size=len(x))]


def test_one_query_finds_its_neighbours_past_a_crowd_in_the_middle(shortcuts):
    x = weakly_related(fall=0.1, share=1.1)
    x[-500:] *= 0.3  # A language model's rare tokens are like these.
    codec = rt.VectorCodec.fit(x[60::4], 192, "l2")
    codes = codec.encode(x[60:])
    found = np.vstack([codec.search(query, codes)[1] for query in x[:60]])
    assert overlap(found, codec.search(x[:60], codes, exhaustive=True)[1]) > 0.995


def test_many_queries_allow_for_a_long_tail_of_weak_axes(shortcuts):
    x = weakly_related(fall=0.35, share=0.6)
    codec = rt.VectorCodec.fit(x[60::4], 192)
    codes = codec.encode(x[60:])
    every = codec.search(x[:60], codes, exhaustive=True)[1]
    assert overlap(codec.search(x[:60], codes)[1], every) > 0.995


def test_one_query_reads_under_half_of_the_values(shortcuts, monkeypatch):
    codec, queries, codes = collection("usual", "cosine")
    add_axes, read = _scans.add_axes, []

    def counted(stream, size, rows, windows, *rest):
        read.append(len(rows) * len(windows) // 4)
        add_axes(stream, size, rows, windows, *rest)

    monkeypatch.setattr(_scans, "add_axes", counted)
    codec.search(queries[:8], codes)
    assert 0 < sum(read) < 0.5 * 8 * len(codes) * len(codec._model.bits)


@pytest.mark.parametrize("count", [1, 60])
def test_shortcuts_ignore_the_threads_and_can_return_every_row(count, shortcuts, monkeypatch):
    codec, queries, codes = collection("usual", "l2")
    alone = codec.search(queries[:count], codes)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    np.testing.assert_array_equal(codec.search(queries[:count], codes), alone)
    rows = codec.search(queries[:count], codes[:1001], k=1002)[1]
    np.testing.assert_array_equal(np.sort(rows), [np.arange(-1, 1001)] * count)
