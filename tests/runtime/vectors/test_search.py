import functools
import threading
import time

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _prepared, _search
from tests.common import GOLDEN
from tests.runtime.vectors import reference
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
    for name in ("_WORK_PER_THREAD", "_WORK_PER_CALL"):
        monkeypatch.setattr(_prepared, name, 1)
    monkeypatch.setattr(_prepared, "_MAX_SEGMENT_ROWS", 64)
    codes = np.tile(fitted().encode(X[:40]), (5, 1))
    rows = fitted().search(X[:40], codes, k=5)[1]
    np.testing.assert_array_equal(rows, np.arange(200).reshape(5, 40).T)
    assert fitted().search(X[3], codes, k=3)[1].tolist() == [[3, 43, 83]]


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
        (lambda: codec.search(QUERIES, codes, probes=0), "`probes` must be an integer"),
        (lambda: codec.search(QUERIES, codes, probes=1.5), "`probes` must be an integer"),
        (lambda: codec.search(QUERIES, codes, allowed=[True] * 4), r"each of the 5 .*\(4,\)"),
        (lambda: codec.search(QUERIES, codes, allowed=[1.0]), "`allowed` .*float64"),
        (lambda: codec.search(QUERIES, codes, allowed=[[1]]), r"`allowed` .*\(1, 1\)"),
        (lambda: codec.search(QUERIES, codes, allowed=[0, 5]), "below 5. Received: allowed=5"),
        (lambda: codec.search(QUERIES, codes, allowed=[-1]), "allowed=-1"),
        (lambda: codec.score(QUERIES[0], codes, [5]), "below 5"),
        (lambda: codec.score(QUERIES[0], codes, [-2]), "below 5"),
        (lambda: codec.score(QUERIES[0], codes, [1.0]), "integers"),
        (lambda: codec.score(QUERIES[:2], codes, [[1]] * 3), "a row for each query"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@functools.cache
def collection(kind, metric):
    """A codec, queries and codes."""
    rng, x = np.random.default_rng(0), embeddings(4060, 128)
    if kind == "version 1":
        codec, x = (
            rt.VectorIndex.open(GOLDEN / f"vectors_v1/{metric}.klv").codec,
            embeddings(2060, 40),
        )
        return codec, x[:60], codec.encode(x[60:])
    if kind == "flat":
        x = rng.normal(size=x.shape)
    elif kind == "near copies":
        x = x[rng.integers(200, size=len(x))] + 0.01 * rng.normal(size=x.shape)
    elif kind == "wild lengths":
        x = x * np.exp(rng.normal(size=(len(x), 1)))
    elif kind == "later subject":
        x[:60], x[2060:] = x[:60, ::-1], x[2060:, ::-1]
    codec = rt.VectorCodec.fit(x[60:2060], 40, metric, clusters=50)
    queries = rng.normal(size=(60, 128)) * x.std() if kind == "other queries" else x[:60]
    return codec, queries, codec.encode(x[60:])


def assert_best(found, codec, queries, codes, is_open=True, k=10):
    """Checks a result against the scores of all the rows that are open to each query."""
    scores = codec.score(queries, codes, np.arange(len(codes)))
    sign = 1 if codec.metric == "l2" else -1
    scores[~np.broadcast_to(is_open, scores.shape)] = sign * np.inf
    np.testing.assert_array_equal(found[0], sign * np.sort(sign * scores)[:, :k])
    is_found = found[1] >= 0
    np.testing.assert_array_equal(is_found, np.isfinite(found[0]))
    np.testing.assert_array_equal(
        np.take_along_axis(scores, found[1], 1)[is_found], found[0][is_found]
    )
    assert all(len(set(rows[rows >= 0])) == (rows >= 0).sum() for rows in found[1])


KINDS = ["usual", "flat", "near copies", "wild lengths", "other queries", "later subject"]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", [*KINDS, "version 1"])
def test_the_scan_drops_no_row_and_a_query_fares_the_same_alone(kind, metric):
    codec, queries, codes = collection(kind, metric)
    found = codec.search(queries, codes)
    assert_best(found, codec, queries, codes)
    np.testing.assert_array_equal(codec.search(queries, codes, probes=1, exhaustive=True), found)
    for probes in (None, 3):
        alone = [codec.search(query, codes, probes=probes) for query in queries[:5]]
        together = codec.search(queries, codes, probes=probes)
        np.testing.assert_array_equal(np.hstack(alone), np.array(together)[:, :5])


@pytest.mark.parametrize(("dim", "size"), [(768, 192), (700, 700)])
def test_long_codes_are_scanned_as_exactly(dim, size, rng):
    x = rng.normal(size=(420, dim)) * np.arange(1, dim + 1) ** -0.1
    x[-50:] *= 0.3  # A language model's rare tokens are like these.
    codec = rt.VectorCodec.fit(x[20:], size, "l2", clusters=4)
    codes = codec.encode(x[20:])
    found = codec.search(x[:20], codes)
    assert_best(found, codec, x[:20], codes)
    assert overlap(found[1], nearest(x[:20], codec.decode(codes), "l2")) > 0.99


@pytest.mark.parametrize("kind", ["usual", "version 1"])
@pytest.mark.parametrize("share", [0, 0.002, 0.03, 0.5, 1])
def test_a_filter_gives_the_best_of_the_rows_that_it_allows(kind, share, rng):
    codec, queries, codes = collection(kind, "cosine")
    is_allowed = rng.random(len(codes)) < share
    found = codec.search(queries, codes, allowed=is_allowed)
    assert_best(found, codec, queries, codes, is_allowed)
    numbers = np.flatnonzero(is_allowed)
    for form in (numbers.tolist() * 2, np.uint16(numbers[::-1]), set(numbers), list(is_allowed)):
        np.testing.assert_array_equal(codec.search(queries, codes, allowed=form), found)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["usual", "version 1"])
def test_probes_scan_the_nearest_clusters_and_no_others(kind, metric):
    codec, queries, codes = collection(kind, metric)
    fields = reference.read_codec(codec.to_bytes())[0]
    centroids = fields["origin"] + fields["unit"] * fields["centroids"]
    order = nearest(queries, centroids, "l2" if metric == "l2" else "dot", k=8)
    clusters = np.array([reference.read_header(fields, code)[0] for code in codes])
    is_probed = (clusters[:, None] == order[:, None]).any(axis=2)
    assert is_probed.sum(axis=1).min() > 3
    assert_best(codec.search(queries, codes, 3, probes=8), codec, queries, codes, is_probed, 3)
    assert_best(codec.search(queries, codes, probes=10**6), codec, queries, codes)


@pytest.mark.parametrize("kind", ["usual", "version 1"])
@pytest.mark.parametrize("count", [7, 40, 400])
def test_probes_go_on_until_they_have_enough_allowed_rows(kind, count, rng):
    codec, queries, codes = collection(kind, "dot")
    allowed = rng.choice(len(codes), count, replace=False)
    rows = codec.search(queries, codes, 30, probes=1, allowed=allowed)[1]
    assert all(len(set(found) & set(allowed)) == min(count, 30) for found in rows)
    assert (rows[:, count:] == -1).all()


@pytest.mark.parametrize("count", [1, 60])
@pytest.mark.parametrize("probes", [None, 2])
def test_threads_change_nothing_and_every_row_can_be_returned(count, probes, monkeypatch):
    codec, queries, codes = collection("usual", "l2")
    alone = codec.search(queries[:count], codes, probes=probes)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    monkeypatch.setattr(_prepared, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(_search, "_BRIEF_PAIRS", 1)
    np.testing.assert_array_equal(codec.search(queries[:count], codes, probes=probes), alone)
    rows = codec.search(queries[:count], codes[:1001], k=1002, probes=probes)[1]
    np.testing.assert_array_equal(np.sort(rows), [np.arange(-1, 1001)] * count)


def test_rows_that_came_and_went_in_any_order_are_searched_as_if_prepared_at_once(rng, monkeypatch):
    monkeypatch.setattr(_prepared, "_MAX_MERGED_ROWS", 900)
    codec, queries, codes = collection("usual", "cosine")
    rows, is_kept = codec._prepare(codes[:0]), np.ones(len(codes), bool)
    while len(rows) < len(codes):
        earlier, before = rows, rows.search(queries[:2], 5)
        rows = rows.extended(codes[len(rows) :][: rng.choice([0, 1, 5, 70, 600])])
        gone = rng.integers(max(len(rows), 1), size=min(len(rows), 20))
        rows, is_kept[gone] = rows.without(gone), False
        np.testing.assert_array_equal(earlier.search(queries[:2], 5), before)
    assert 3 < len(rows.segments) < 12
    np.testing.assert_array_equal(rows.codes(np.arange(len(codes))[::-1]), codes[::-1])
    for probes in (None, 1, 4):
        expected = codec.search(queries, codes, 70, probes=probes, allowed=is_kept)
        np.testing.assert_array_equal(rows.search(queries, 70, probes), expected)


def test_an_index_arranges_only_the_rows_that_were_added(tmp_path, monkeypatch):
    codec, queries, codes = collection("usual", "cosine")
    index, arrange, counts = rt.VectorIndex.create(tmp_path / "x.klv", codec), _prepared.arrange, []
    monkeypatch.setattr(
        _prepared, "arrange", lambda *args: counts.append(args[3]) or arrange(*args)
    )
    for piece in (codes[:3900], codes[:0], codes[3900:]):
        rt.VectorIndex.open(tmp_path / "x.klv").add_codes(piece)
        found = index.search(queries, probes=5, allowed=range(0, len(index), 2))
    assert counts == [3900, 100]
    expected = codec.search(queries, codes, probes=5, allowed=range(0, 4000, 2))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_ctrl_c_stops_every_thread_at_its_next_step(threads, monkeypatch):
    codec, queries, codes = collection("usual", "cosine")
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    monkeypatch.setattr(_prepared, "_WORK_PER_CALL", 1)
    scan, calls = _prepared.scan.scan, []

    def interrupted(*args):
        calls.append(None)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        time.sleep(0.05)
        scan(*args)

    monkeypatch.setattr(_prepared.scan, "scan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        codec.search(queries, codes)
    assert len(calls) < 30  # One group of queries alone has over 60 steps.
