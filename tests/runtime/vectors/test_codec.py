import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _blocks, _search
from keras_lattice_runtime.vectors._clustering import usual_clusters
from tests.runtime.vectors.samples import METRICS, decibels, embeddings, fitted, recall, unit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("metric", METRICS)
def test_every_size_works_and_more_bytes_give_less_error(metric):
    x, sizes = embeddings(200, seed=1), (8, 13, 24, 31, 37, 50, 64)
    assert [fitted(metric, size).encode(x[:3]).shape for size in sizes] == [(3, s) for s in sizes]
    assert (np.diff([decibels(fitted(metric, size), x) for size in sizes]) > 1).all()


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("dim", "least"), [(8, 36), (9, 36), (33, 39), (100, 42)])
def test_a_byte_an_axis_is_about_as_good_as_int8_with_known_ranges(metric, dim, least):
    assert decibels(fitted(metric, dim, dim), embeddings(300, dim, seed=1)) > least


@pytest.mark.parametrize(("bits", "lloyd_max", "gain"), [(2, 9.30, 0.7), (4, 20.22, 1.5)])
def test_flat_noise_has_less_error_than_with_the_best_scalar_quantiser(bits, lloyd_max, gain, rng):
    codec = rt.VectorCodec.fit(rng.normal(size=(2000, 256)), 32 * bits, "l2")
    assert lloyd_max + gain < decibels(codec, rng.normal(size=(200, 256))) < 6.02 * bits


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("rows", [1, 2, 11, 40, 300])
def test_a_tiny_sample_serves_later_vectors(metric, rows):
    codec = rt.VectorCodec.fit(embeddings(rows), 48, metric)
    assert recall(codec, embeddings(30, seed=2), embeddings(400, seed=1)) > 0.9


@pytest.mark.parametrize("metric", METRICS)
def test_a_sample_of_equal_rows_serves_later_vectors(metric):
    codec = rt.VectorCodec.fit(np.full((50, 64), float(metric == "cosine")), 48, metric)
    assert decibels(codec, embeddings(100)) > 25


@pytest.mark.parametrize("metric", METRICS)
def test_constant_and_repeated_columns_cost_few_bits(metric):
    x = embeddings(1200, 16)
    x = np.hstack([x, x, np.zeros_like(x), np.full_like(x, 0.3)])
    # Spread over all 64 axes, these bytes would give about 10 dB. Empty axes keep a few bits in
    # reserve for later vectors.
    assert decibels(rt.VectorCodec.fit(x[200:], 16, metric), x[:200]) > 33


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [24, 32])
@pytest.mark.parametrize("magnitude", [1e-30, 1e30])
def test_the_magnitude_of_the_data_does_not_matter(metric, size, magnitude):
    x = embeddings(430) * np.float32(magnitude)
    codec = rt.VectorCodec.fit(x[30:], size, metric)
    assert recall(codec, x[:30], x[30:]) > 0.9
    assert decibels(codec, x[30:]) > 20


def test_tight_clusters_far_from_the_origin_keep_their_detail(rng):
    x = 1e5 + 100 * rng.normal(size=(10, 64)).repeat(60, axis=0) + rng.normal(size=(600, 64))
    assert recall(rt.VectorCodec.fit(x, 48, "l2"), x[::20] + 0.5, x) > 0.93


@pytest.mark.parametrize("metric", ["dot", "l2"])
@pytest.mark.parametrize("factor", [1e3, 1e9])
def test_later_vectors_may_be_far_longer_than_the_sample(metric, factor):
    assert decibels(fitted(metric, 48), factor * embeddings(100, seed=1)) > 25


def test_later_vectors_may_be_far_shorter_or_zero_under_the_dot_product():
    codec = fitted("dot", 48)
    assert decibels(codec, 1e-9 * embeddings(100, seed=1)) > 25
    assert not codec.decode(codec.encode(np.zeros(64))).any()


@pytest.mark.parametrize("metric", METRICS)
def test_energy_on_one_weak_axis_is_not_clipped(metric):
    weakest = np.linalg.svd(embeddings(2000), full_matrices=False)[2][-20:]
    assert decibels(fitted(metric, 64), 5 * weakest) > 25


def test_vectors_that_the_coded_axes_miss_draw_a_warning():
    weakest = np.linalg.svd(embeddings(2000), full_matrices=False)[2][-20:]
    with pytest.warns(UserWarning, match="unlike the codec's sample"):
        fitted("cosine", 8).encode(weakest)
    with warnings.catch_warnings(action="error"):
        fitted("cosine", 8).encode(embeddings(100, seed=1))
        rt.VectorCodec.fit(embeddings(100), 8).encode(embeddings(100))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [16, 40])
def test_a_code_depends_only_on_its_own_vector(metric, size, monkeypatch, rng):
    codec, x = fitted(metric, size), embeddings(300, seed=1)
    codes, order = codec.encode(x), rng.permutation(300)
    decoded = codec.decode(codes)
    np.testing.assert_array_equal(np.vstack([codec.encode(row) for row in x[:20]]), codes[:20])
    np.testing.assert_array_equal(codec.decode(codes[7]), decoded[7:8])
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(_blocks, "_VALUES_PER_BLOCK", 1)
    np.testing.assert_array_equal(codec.encode(x[order]), codes[order])
    np.testing.assert_array_equal(codec.decode(codes[order]), decoded[order])


def test_any_container_of_the_same_numbers_gives_the_same_codes(tmp_path):
    x = np.rint(40 * embeddings(20))
    np.save(tmp_path / "x.npy", x)
    forms = [x.astype(dtype) for dtype in ("f2", ">f8", "i2")]
    forms += [x.tolist(), np.asfortranarray(x), x.repeat(2, axis=1)[:, ::2]]
    for form in [*forms, np.load(tmp_path / "x.npy", mmap_mode="r")]:
        np.testing.assert_array_equal(fitted().encode(form), fitted().encode(x))


def test_a_seed_fixes_the_fit_and_a_pickle_keeps_it():
    x = embeddings(200)
    first, again, other = (rt.VectorCodec.fit(x, 16, seed=seed) for seed in (1, 1, 2))
    assert pickle.dumps(first) == pickle.dumps(again) != pickle.dumps(other)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)).encode(x), first.encode(x))


@pytest.mark.slow
def test_the_widest_vectors_are_accepted_and_wider_ones_refused(monkeypatch, rng):
    # Real axes would take a minute to find at this width.
    monkeypatch.setattr(np.linalg, "qr", lambda matrix: (np.eye(len(matrix)), None))
    codec = rt.VectorCodec.fit(rng.normal(size=(3, 4096)), 512)
    x = unit(rng.normal(size=(2, 4096)))
    assert np.diag(codec.decode(codec.encode(x)) @ x.T).min() > 0.82
    with pytest.raises(ValueError, match="8 to 4,096 axes"):
        rt.VectorCodec.fit(np.ones((3, 4097)))


def test_the_clusters_grow_with_the_sample():
    counts = [usual_clusters(rows) for rows in (1, 5000, 117_000, 10**6, 10**8, 10**10)]
    assert counts == [256, 256, 1024, 2048, 16384, 16384]
    assert rt.VectorCodec.fit(embeddings(20_000, 8), 8).clusters == 512


@pytest.mark.slow
def test_the_most_clusters_fit_in_the_shortest_code(rng):
    x = rng.normal(size=(17_000, 8))
    codec = rt.VectorCodec.fit(x, 8, "l2", clusters=16384)
    assert codec.clusters == 16384
    np.testing.assert_array_equal(
        codec.search(x[:99], codec.encode(x[:999]), 1, probes=1)[1].T, [range(99)]
    )


def test_with_numba_switched_off_the_error_names_the_switch():
    program = (
        f"import keras_lattice_runtime as rt; rt.VectorCodec.fit({[[1] * 8]}, 8).encode([2] * 8)"
    )
    off = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=off, capture_output=True, check=False
    )
    assert b"Unset NUMBA_DISABLE_JIT" in done.stderr


def test_no_vectors_give_no_codes():
    assert fitted().encode([]).shape == (0, 32)
    assert fitted().decode(fitted().encode(np.empty((0, 64)))).shape == (0, 64)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.empty((0, 64)), 16), "at least one vector"),
        (([], 16), "at least one vector"),
        ((np.ones((9, 7)), 8), "8 to 4,096 axes"),
        ((np.ones((2, 3, 64)), 16), r"shape \(2, 3, 64\)"),
        (([[1.0] * 8, [1.0] * 9], 8), "vectors of one length"),
        ((np.ones((9, 64), complex), 16), "real numbers"),
        ((np.full((9, 64), np.nan), 16), "row 0 holds NaN"),
        *(((np.ones((9, 64)), size), "from 8 to 64") for size in (7, 65, 16.0, True)),
        ((np.ones((9, 64)), 16, "ip"), "'cosine', 'dot', 'l2'"),
        ((np.ones((9, 64)), 16, "dot", -1), "`seed`"),
        *(
            ((np.ones((9, 64)), 16, "dot", 0, n), "`clusters` .* 1 to 16384")
            for n in (0, 16385, 2.0)
        ),
    ],
)
def test_a_bad_fit_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rt.VectorCodec.fit(*arguments)


@pytest.mark.parametrize(
    ("metric", "value", "message"),
    [
        ("cosine", 0, "is all zeros"),
        ("dot", np.nan, "holds NaN"),
        ("l2", -np.inf, "holds NaN or infinity"),
        ("l2", 1e300, "holds a larger one"),
        ("l2", 1e20, "is larger"),
        ("dot", 1e20, "is larger"),
    ],
)
def test_a_bad_vector_is_refused_by_its_row(metric, value, message, monkeypatch):
    monkeypatch.setattr(_blocks, "_VALUES_PER_BLOCK", 1)
    x = np.float64(embeddings(140))
    x[133] = value
    with pytest.raises(ValueError, match=f"`x` must .* row 133 {message}"):
        fitted(metric).encode(x)


def test_wrong_widths_and_types_are_refused():
    with pytest.raises(ValueError, match=r"\(rows, 64\). Received: shape \(2, 63\)"):
        fitted().encode(np.ones((2, 63)))
    for codes in (np.zeros((2, 31), np.uint8), np.zeros((2, 32)), np.zeros((1, 2, 32), np.uint8)):
        with pytest.raises(ValueError, match="`codes` must be uint8"):
            fitted().decode(codes)


def test_only_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_search, "_BRIEF_PAIRS", 1)
    monkeypatch.setattr(_blocks, "_VALUES_PER_BLOCK", 1)
    for delay, progress, is_shown in [(1e6, True, False), (0, False, False), (0, True, True)]:
        monkeypatch.setattr(_blocks, "_SECONDS_BEFORE_A_BAR", delay)
        codes = fitted().encode(embeddings(130), progress=progress)
        fitted().search(embeddings(1), codes, progress=progress)
        shown = capsys.readouterr().err
        assert ("Encoding" in shown, "Searching" in shown) == (is_shown, is_shown)


def test_overlapping_calls_leave_blas_with_its_threads(monkeypatch):
    monkeypatch.setattr(_blocks, "_VALUES_PER_BLOCK", 1)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        list(pool.map(fitted().encode, [embeddings(150)] * 8))
        assert threadpool_info()[: len(before)] == before
