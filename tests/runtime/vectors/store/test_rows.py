import enum
import pickle
import tracemalloc

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors._store import describe, exact
from tests.runtime.vectors.samples import METRICS, embeddings, exact_scores, nearest, overlap, unit
from tests.runtime.vectors.store.helpers import EARLY, X, fill, ids_of, matches, sql

QUERIES = embeddings(20, 16, seed=1)
PHASES = pytest.mark.parametrize("count", [40, 400], ids=["whole", "coded"])


def test_a_new_store_is_empty_and_has_no_width(opened):
    store = opened()
    store.upsert([], [])
    assert (len(store), store.dim, store.ids(), store.ids({"a": 1})) == (0, None, [], [])
    assert (store.search([1, 2]), store.search(X[:2]), store.search([])) == ([], [[], []], [])
    assert (store.get(["a"]), store.get("a"), store.delete(["a"])) == ([None], None, 0)
    assert not store.refit()
    assert not store.needs_refit


@pytest.mark.parametrize("metric", METRICS)
def test_a_small_store_searches_exactly(opened, metric):
    store = fill(opened(metric=metric), 90)
    found = store.search(QUERIES, k=5)
    rows = nearest(QUERIES, X[:90], metric, 5)
    assert [ids_of(hits) for hits in found] == rows.tolist()
    expected = np.take_along_axis(exact_scores(QUERIES, X[:90], metric), rows, axis=1)
    np.testing.assert_allclose([[hit.score for hit in hits] for hits in found], expected, 1e-6)
    np.testing.assert_array_equal([record.vector for record in store.get(range(90))], X[:90])


@pytest.mark.parametrize("metric", METRICS)
def test_originals_give_true_scores_and_nearly_all_neighbours(opened, metric):
    found = fill(opened(12, metric), 600).search(QUERIES)
    rows = np.array([ids_of(hits) for hits in found])
    assert overlap(rows, nearest(QUERIES, X, metric)) >= 0.99
    expected = np.take_along_axis(exact_scores(QUERIES, X, metric), rows, axis=1)
    np.testing.assert_allclose([[hit.score for hit in hits] for hits in found], expected, 3e-3)


@PHASES
@pytest.mark.parametrize(("metric", "perfect"), [("cosine", 1), ("l2", 0)])
def test_a_duplicate_has_a_perfect_score(opened, count, metric, perfect):
    found = fill(opened(metric=metric), count).search(X[:count], min_score=perfect)
    assert [[hit[:2] for hit in hits] for hits in found] == [[(n, perfect)] for n in range(count)]


@pytest.mark.parametrize("metric", METRICS)
def test_without_originals_the_file_holds_codes_alone(opened, path, metric):
    store = fill(opened(12, metric, originals=False), 50)
    fill(store, 600)
    assert sql(path, "SELECT count(*) FROM originals") == [(0,)]
    assert sql(path, "SELECT DISTINCT length(code) FROM rows") == [(12,)]
    rows = np.array([ids_of(hits) for hits in store.search(QUERIES)])
    assert overlap(rows, nearest(QUERIES, X, metric)) > 0.8
    wanted = unit(X[7]) if metric == "cosine" else X[7]
    assert np.linalg.norm(store.get(7).vector - wanted) < 0.2 * np.linalg.norm(wanted)
    with pytest.raises(ValueError, match="originals=False"):
        store.refit()


def test_it_fits_by_itself_at_5000_rows_and_replaced_rows_do_not_count(path):
    x = embeddings(5000, 8)
    with rt.VectorStore(path) as store:
        store.upsert(range(4999), x[:4999])
        store.upsert(range(10), x[:10])
        assert not describe(path)["compressed"]
        store.upsert(4999, x[4999])
        assert describe(path).items() >= {"compressed": True, "bytes_per_vector": 8}.items()
        assert ids_of(store.search(x[123], k=1)) == [123]


def test_vectors_of_under_8_axes_stay_whole(opened, path):
    store = opened(metric="l2", originals=False)
    store.upsert(range(600), X[:, :7])
    assert not describe(path)["compressed"]
    assert ids_of(store.search(QUERIES[0, :7])) == list(nearest(QUERIES[:1, :7], X[:, :7], "l2")[0])


@PHASES
def test_one_query_gets_a_list_and_several_get_what_each_gets_alone(opened, count):
    store = fill(opened(), count)
    assert store.search(QUERIES) == [store.search(query) for query in QUERIES]
    assert store.search(QUERIES[:1]) == [store.search(QUERIES[0].tolist())]
    assert sorted(ids_of(store.search(X[0], k=10**12))) == list(range(count))
    assert ids_of(store.search(X[5], probes=1))[0] == 5


@PHASES
def test_a_replaced_row_loses_its_vector_and_metadata(opened, count):
    store = fill(opened(), count)
    assert ids_of(store.search(X[3], k=1)) == [3]
    store.upsert(3, X[599])
    assert store.search(X[599], k=1) == [(3, 1, {})]
    assert store.search(X[3], min_score=0.9999) == store.search(X[3], where={"n": 3}) == []
    assert (len(store), store.ids()[-1]) == (count, 3)


@PHASES
def test_a_store_can_be_emptied_and_filled_again(opened, path, count):
    store = fill(opened(), count)
    assert len(store.search(X[0])) == 10
    assert store.delete(range(count + 5)) == count
    assert (len(store), store.search(X[0]), store.ids({"n": {"$ne": 1}})) == (0, [], [])
    for table in ("rows", "metadata", "originals", "postings"):
        assert sql(path, f"SELECT count(*) FROM {table}") == [(0,)]
    store.upsert("back", X[0], {"a": 1})
    assert store.search(X[0]) == opened().search(X[0]) == [("back", 1, {"a": 1})]


def test_odd_ids_stay_distinct_and_keep_their_types(opened):
    ids = [1, "1", "01", "1.0", "", " ", 0, -(2**63), 2**63 - 1, "a", "A", "a\0b", "a\0c", "é"]
    ids += ["e\u0301", "😀" * 1024, "'); DROP TABLE rows; --", "?", "%", "{}"]
    store = opened()
    store.upsert(ids, X[: len(ids)])
    assert [hits[0].id for hits in store.search(X[: len(ids)])] == store.ids() == ids
    assert [record.id for record in store.get(ids)] == ids
    assert [store.delete(id) for id in ids] == [1] * len(ids)


def test_numpy_pandas_enums_and_generators_are_taken_as_plain_values(opened):
    pandas = pytest.importorskip("pandas")
    colour = enum.Enum("Colour", {"RED": "red"}, type=str).RED
    store = opened()
    store.upsert(np.array(["a", "b"]), X[:2].astype(">f8"), ({"n": n} for n in np.arange(2)))
    store.upsert(pandas.Series([5, 6], index=[9, 8]), np.asfortranarray(X[2:4]))
    store.upsert({np.uint8(7): 0}.keys(), X[4], {"x": (np.float32(0.5), np.True_, np.arange(2))})
    store.upsert(colour, X[5].tolist(), {colour: colour})
    found = [hits[0] for hits in store.search(X[:6], min_score=1)]
    assert repr([(hit.id, hit.metadata) for hit in found]) == (
        "[('a', {'n': 0}), ('b', {'n': 1}), (5, {}), (6, {}), (7, {'x': [0.5, True, [0, 1]]}), "
        "('red', {'red': 'red'})]"
    )


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_half_precision_holds_vectors_in_any_units(opened, metric, scale):
    store = opened(metric=metric)
    store.upsert(range(200), X[:200] * scale)
    np.testing.assert_allclose(store.get(5).vector, X[5] * scale, rtol=5e-4)
    assert ids_of(store.search(X[5] * scale, k=3)) == list(nearest(X[5:6], X[:200], metric, 3)[0])


def test_every_float16_and_the_ends_of_float32_survive_halving():
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    x = halves[np.abs(halves) < 2**15].astype(np.float32)[None]
    ends = np.float32([[3.4028235e38, -3.4028235e38], [1e-38, 0], [0, 0]])
    for vectors, tolerance in ((x, 0), (ends, 5e-4)):
        data = exact.pack(vectors, halved=True).tobytes()
        restored = exact.unpack(data, vectors.shape[1], halved=True)
        np.testing.assert_allclose(restored, vectors, rtol=tolerance)


def test_halving_rounds_as_numpy_does(rng):
    ties = np.arange(1, 9000) * np.array([[2.0**-25], [0.5]])
    x = np.float32([2**14, *ties.ravel(), *rng.normal(size=9000) * 2 ** rng.uniform(-40, 11, 9000)])
    np.testing.assert_array_equal(exact.rounded(x[None])[0], x.astype(np.float16))


@pytest.mark.parametrize("metric", METRICS)
def test_a_store_fits_even_to_copies_of_one_vector(opened, metric):
    store = opened(metric=metric)
    store.upsert(range(EARLY), np.tile(X[0] * (metric == "cosine"), (EARLY, 1)))
    store.upsert("other", X[1])
    assert store.search(X[1], k=200)[0].id == "other"


def test_a_reopened_or_pickled_store_has_the_files_settings(opened):
    with opened(12, "dot", False) as store:
        hits = fill(store, 200).search(X[0])
    with pytest.raises(ValueError, match="is closed"):
        store.search(X[0])
    with pickle.loads(pickle.dumps(opened())) as again:
        assert (again.bytes_per_vector, again.metric, again.originals) == (12, "dot", False)
        assert (again.dim, again.search(X[0])) == (16, hits)


def test_a_closed_store_is_one_file_under_any_name(tmp_path):
    path = tmp_path / "new" / "file:my notes?mode=ro#é%20.db"
    with rt.VectorStore(path) as store:
        fill(store, 5)
    assert list(path.parent.iterdir()) == [path]
    assert describe(path)["rows"] == 5


def test_tenfold_growth_makes_a_refit_due_and_says_so_once(opened, caplog, monkeypatch):
    # So early a fit sets too few rows aside to judge drift by.
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.fitting._DRIFT", np.inf)
    x, store = embeddings(1100, 16), opened(8)
    for start in range(0, 1100, 100):
        assert store.needs_refit == (start >= 1000)
        store.upsert(range(start, start + 100), x[start : start + 100])
    assert len(caplog.records) == 1
    assert "has grown from 100 rows to 1,000" in caplog.text
    assert store.refit()
    assert not store.needs_refit


def test_a_refit_mends_drift_and_other_readers_follow(opened, caplog):
    x, store, reader = embeddings(4000, 64), opened(8), opened()
    store.upsert(range(2000), x[:2000])
    store.upsert(range(2000, 3000), x[2000:3000])
    assert not store.needs_refit
    other, queries = np.split(np.ascontiguousarray(x[:3100, ::-1]), [3000])
    store.upsert(range(3000), other)
    assert reader.needs_refit
    assert "vectors of another kind" in caplog.text

    def recall():
        rows = np.array([ids_of(hits) for hits in reader.search(queries)])
        return overlap(rows, nearest(queries, other, "cosine"))

    before = recall()
    assert store.refit()
    assert not reader.needs_refit
    assert recall() > before + 0.03


def test_memory_and_the_file_do_not_grow_when_every_row_is_replaced_again_and_again(opened, path):
    x, store = embeddings(2000, 16), opened()
    store.upsert(range(2000), x)
    store.search(x[0])
    memory, pages = [], []
    only_arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
    tracemalloc.start()
    try:
        for _ in range(5):
            for part in np.split(np.random.default_rng(0).permutation(2000), 20):
                store.upsert(part, x[part])
                store.search(x[0])
            arrays = tracemalloc.take_snapshot().filter_traces([only_arrays])
            memory.append(sum(trace.size for trace in arrays.traces))
            pages += sql(path, "PRAGMA page_count")[0]
    finally:
        tracemalloc.stop()
    # Keeping the replaced codes and their serials would take 48,000 bytes a round.
    assert memory[-1] - memory[0] < 48_000
    assert pages[-1] < 1.2 * pages[0]


@pytest.mark.parametrize(("metric", "originals"), [("cosine", True), ("l2", True), ("dot", False)])
def test_random_changes_agree_with_a_dictionary(opened, monkeypatch, path, metric, originals):
    monkeypatch.setattr("keras_lattice_runtime.vectors._store.changes._FEWEST_LISTED", 30)
    rng, truth = np.random.default_rng(0), {}
    # The last one is seldom used, and so misses more removals than the file lists.
    stores = [opened(16, metric, originals) for _ in range(3)]
    names = [*range(150), *map(str, range(150))]
    for step in range(200):
        writer, reader = (stores[rng.choice(3, p=[0.48, 0.48, 0.04])] for _ in range(2))
        ids = [names[n] for n in rng.choice(300, rng.choice([1, 1, 5, 25]), replace=False)]
        if rng.random() < 0.3:
            assert writer.delete(ids) == sum(truth.pop(id, None) is not None for id in ids)
        else:
            vectors = X[rng.integers(600, size=len(ids))]
            metadata = [{"step": step, "group": int(rng.integers(4))} for _ in ids]
            writer.upsert(ids, vectors, metadata)
            truth.update(zip(ids, zip(vectors, metadata, strict=True), strict=True))
        if originals and step == 150:
            assert writer.refit()
        where = [None, {"group": 1}, {"group": {"$ne": 1}}, {"step": {"$gt": step - 9}}][step % 4]
        hits = reader.search(QUERIES[0], k=300, where=where)
        expected = {id: row[1] for id, row in truth.items() if matches(row[1], where)}
        assert (len(reader), len(hits)) == (len(truth), len(expected))
        assert {hit.id: hit.metadata for hit in hits} == expected
        if hits:
            scores = exact_scores(QUERIES[:1], [truth[hit.id][0] for hit in hits], metric)[0]
            found = [hit.score for hit in hits]
            np.testing.assert_allclose(found, scores, atol=0.02 if originals else 0.6)
            assert found == sorted(found, reverse=metric != "l2")
    assert describe(path).items() >= {"rows": len(truth), "compressed": True}.items()
