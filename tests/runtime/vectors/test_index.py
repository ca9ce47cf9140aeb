import os
import pickle
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _index_file
from tests.common import run_python
from tests.runtime.vectors.samples import embeddings, fitted

X = embeddings(60, seed=1)


@pytest.fixture
def path(tmp_path):
    rt.VectorIndex.create(tmp_path / "notes.klv", fitted()).add(X[:20])
    return tmp_path / "notes.klv"


def test_an_index_holds_its_rows_in_the_order_of_adding(path):
    reader, writer = rt.VectorIndex.open(path), rt.VectorIndex.open(str(path))
    assert len(reader.codes) == 20
    assert [writer.add(part) for part in (X[20:], X[:0])] == [range(20, 60), range(60, 60)]
    assert len(reader) == len(pickle.loads(pickle.dumps(reader))) == 60
    codes = fitted().encode(X)
    np.testing.assert_array_equal(reader.codes, codes)
    np.testing.assert_array_equal(reader.search(X[:3], 5), fitted().search(X[:3], codes, 5))
    assert not reader.codes.flags.writeable


def test_an_empty_index_finds_nothing(tmp_path):
    index = rt.VectorIndex.create(tmp_path / "new" / "empty.klv", fitted())
    assert (len(index), index.search(X[0], 2)[1].tolist()) == (0, [[-1, -1]])


def test_codes_are_merged_as_they_are(path):
    index, codes = rt.VectorIndex.open(path), fitted().encode(X)
    other = rt.VectorIndex.create(path.with_name("other.klv"), index.codec)
    assert other.add_codes(np.asfortranarray(codes[20:59])) == range(39)
    assert other.add_codes(codes[59]) == range(39, 40)
    assert other.add_codes(codes[:0]) == range(40, 40)
    before = index.codes
    assert index.add_codes(other.codes) == range(20, 60)
    np.testing.assert_array_equal(rt.VectorIndex.open(path).codes, codes)
    np.testing.assert_array_equal(before, codes[:20])
    for wrong in (codes[:, 1:], codes.astype(int), X):
        with pytest.raises(ValueError, match="`codes` must be uint8"):
            index.add_codes(wrong)
    assert len(index) == 60


def test_creating_replaces_a_file_only_when_asked(path):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rt.VectorIndex.create(path, fitted())
    assert len(rt.VectorIndex.open(path)) == 20
    assert len(rt.VectorIndex.create(path, fitted(), overwrite=True)) == 0


USES = {
    "len": len,
    "codes": lambda index: index.codes,
    "search": lambda index: index.search(X[5]),
    "add": lambda index: index.add(X[5]),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("metric", "rows"),
    [("l2", slice(20)), *(("cosine", slice(*ends)) for ends in [(0,), (9,), (3, 23), (3, 60)])],
)
def test_a_reader_never_gets_the_rows_of_another_file(path, use, in_place, metric, rows):
    fresh, used = rt.VectorIndex.open(path), rt.VectorIndex.open(path)
    USES[use](used)
    other = path.with_name("other.klv")
    rt.VectorIndex.create(other, fitted(metric)).add(X[rows])
    content = other.read_bytes()
    path.write_bytes(content) if in_place else other.replace(path)
    os.utime(path, (1, 1))  # On some file systems, writes in quick succession get one time.
    for index in (fresh, used):
        with pytest.raises(rt.FormatError, match="replaced after it was opened"):
            USES[use](index)
    assert path.read_bytes() == content


def test_a_reader_follows_a_copy_that_only_has_more_rows(path):
    reader, copy = rt.VectorIndex.open(path), path.with_name("copy.klv")
    reader.search(X[0])
    copy.write_bytes(path.read_bytes())
    rt.VectorIndex.open(copy).add(X[20:])
    copy.replace(path)
    assert reader.search(X[[5, 50]], 1)[1].tolist() == [[5], [50]]


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("cut", [1, 640, 10**9])
def test_a_file_cut_under_a_reader_raises_and_its_old_codes_stay(path, use, cut):
    index = rt.VectorIndex.open(path)
    codes = index.codes
    os.truncate(path, max(path.stat().st_size - cut, 0))
    with pytest.raises(rt.FormatError, match=r"notes\.klv"):
        USES[use](index)
    np.testing.assert_array_equal(codes, fitted().encode(X[:20]))


@pytest.mark.parametrize("change", ["cut", "rewritten"])
def test_a_change_between_two_reads_of_the_codes_is_noticed(tmp_path, change, monkeypatch, rng):
    monkeypatch.setattr(_index_file, "_BYTES_PER_READ", 1 << 20)
    path, codes = tmp_path / "x.klv", rng.integers(256, size=(70_000, 32), dtype=np.uint8)
    rt.VectorIndex.create(path, fitted()).add_codes(codes)
    file = _index_file.IndexFile(path)
    np.testing.assert_array_equal(
        np.vstack([*file.read(_index_file.Commit(), file.latest())]), codes
    )
    pieces = file.read(_index_file.Commit(), file.latest())
    next(pieces)
    path.write_bytes(path.read_bytes()[:-32] + (b"" if change == "cut" else bytes(32)))
    with pytest.raises(rt.FormatError, match="cut short" if change == "cut" else "checksum"):
        list(pieces)


def test_a_commit_is_seen_though_it_leaves_the_size_and_times_alone(path, monkeypatch):
    monkeypatch.setattr(_index_file, "_stamp", lambda status: status.st_size)
    reader, write, lengths = rt.VectorIndex.open(path), _index_file._write_durably, []
    monkeypatch.setattr(
        _index_file, "_write_durably", lambda *work: (write(*work), lengths.append(len(reader)))
    )
    rt.VectorIndex.open(path).add(X[20:])
    assert lengths == [20, 60, 60]


def test_adding_to_a_damaged_index_is_refused(path):
    writer = rt.VectorIndex.open(path)
    writer.add(X[20:])
    data = bytearray(path.read_bytes())
    data[-100] ^= 1
    path.write_bytes(data)
    os.utime(path, (1, 1))
    for index in (writer, rt.VectorIndex.open(path)):
        with pytest.raises(rt.FormatError, match="checksum of its codes"):
            index.add(X)
    assert path.read_bytes() == data


def test_opening_reads_no_codes_and_adding_checks_them_once_in_little_memory(path, monkeypatch):
    rt.VectorIndex.open(path).add_codes(np.zeros((10**6, 32), np.uint8))
    crc32, sizes = zlib.crc32, []
    monkeypatch.setattr(zlib, "crc32", lambda *given: sizes.append(len(given[0])) or crc32(*given))
    index, other = rt.VectorIndex.open(path), rt.VectorIndex.open(path)
    assert len(index) == 10**6 + 20
    assert sum(sizes) < 2e6
    tracemalloc.start()
    for writer in [index, other] * 3:
        writer.add(X[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 64e6 < sum(sizes) < 66e6
    assert peak < 10e6


def test_whoever_may_write_an_index_may_take_its_lock(path):
    (lock,) = path.parent.glob(".*.lock")
    assert lock.stat().st_mode & 0o666 == 0o666


def test_a_refused_add_changes_nothing(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="NaN"):
        rt.VectorIndex.open(path).add(np.vstack([X, np.full(64, np.nan)]))
    assert path.read_bytes() == before


def interrupt_add(path, x, step, share, monkeypatch):
    """Stops an `add` when it has made `share` of its write number `step`."""
    write, steps = _index_file._write_durably, iter(range(3))

    def tear(file, place, data):
        if next(steps) < step:
            return write(file, place, data)
        write(file, place, data[: int(share * len(data))])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_index_file, "_write_durably", tear)
        with pytest.raises(KeyboardInterrupt):
            rt.VectorIndex.open(path).add(x)


@pytest.mark.parametrize("first", [(step, share) for step in range(3) for share in (0, 0.6, 1)])
@pytest.mark.parametrize("second_step", range(3))
def test_adds_that_stop_anywhere_add_all_or_nothing(path, first, second_step, monkeypatch):
    held = fitted().encode(X[:20])
    for x, (step, share) in [(X[20:50], first), (X[50:55], (second_step, 0.6))]:
        interrupt_add(path, x, step, share, monkeypatch)
        if step + share >= 2:
            held = np.vstack([held, fitted().encode(x)])
        np.testing.assert_array_equal(rt.VectorIndex.open(path).codes, held)
    index = rt.VectorIndex.open(path)
    index.add(X[55:])
    np.testing.assert_array_equal(index.codes, np.vstack([held, fitted().encode(X[55:])]))
    assert path.read_bytes().endswith(index.codes.tobytes())


def test_threads_that_add_at_once_lose_nothing(path):
    os.symlink(path, path.with_name("link.klv"))
    indexes = [rt.VectorIndex.open(path), rt.VectorIndex.open(path.with_name("link.klv"))] * 6
    parts = np.split(X, 12)
    with ThreadPoolExecutor(4) as pool:
        places = list(pool.map(rt.VectorIndex.add, indexes, parts))
    assert len(indexes[0]) == 80
    for rows, part in zip(places, parts, strict=True):
        np.testing.assert_array_equal(indexes[0].codes[rows], fitted().encode(part))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_processes_that_add_at_once_or_are_killed_lose_nothing(path):
    program = """if True:
        import os, sys, numpy as np, keras_lattice_runtime as rt
        index = rt.VectorIndex.open(sys.argv[1])
        index.add(np.eye(64)[0])
        for child in (1, 2, 3):
            if not os.fork():
                if child == 3:  # It dies while it holds the lock.
                    os.fsync = lambda _: os._exit(0)
                for _ in range(10):
                    index.add(np.eye(64)[child])
                os._exit(0)
        assert [os.wait()[1] for _ in range(3)] == [0, 0, 0]
    """
    run_python("-c", program, path)
    index = rt.VectorIndex.open(path)
    np.testing.assert_array_equal(index.codes[:20], fitted().encode(X[:20]))
    assert np.bincount(index.codec.decode(index.codes[20:]).argmax(axis=1)).tolist() == [1, 10, 10]


def test_damage_is_noticed_or_changes_nothing(path, rng):
    data, codes = path.read_bytes(), fitted().encode(X[:20])
    second = len(data) - codes.size - 16
    commits = [*range(5, 21), *range(second, second + 16)]
    for at in [
        *range(5),
        *commits,
        21,
        999,
        second - 1,
        *(second + 16 + rng.integers(640, size=9)),
    ]:
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        if at in commits:
            np.testing.assert_array_equal(rt.VectorIndex.open(path).codes, codes)
        else:
            with pytest.raises(rt.FormatError, match=r"notes\.klv"):
                rt.VectorIndex.open(path).search(X[0])
        path.write_bytes(data[:at])
        with pytest.raises(rt.FormatError, match=r"notes\.klv"):
            rt.VectorIndex.open(path)
    path.write_bytes(data[:5] + bytes(16) + data[21:second] + bytes(16) + data[second + 16 :])
    with pytest.raises(rt.FormatError, match="counts of rows"):
        rt.VectorIndex.open(path)
