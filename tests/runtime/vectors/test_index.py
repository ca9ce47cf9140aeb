import os
import pickle
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _index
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


def test_creating_replaces_a_file_only_when_asked(path):
    old = rt.VectorIndex.open(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        rt.VectorIndex.create(path, fitted())
    assert len(old.codes) == 20
    rt.VectorIndex.create(path, fitted(), overwrite=True).add(X[30:])
    np.testing.assert_array_equal(old.codes, fitted().encode(X[30:]))
    rt.VectorIndex.create(path, fitted("l2"), overwrite=True)
    with pytest.raises(rt.FormatError, match="replaced after it was opened"):
        old.add(X)


def test_opening_and_adding_read_none_of_the_codes(path):
    index, rows = rt.VectorIndex.open(path), 10**7
    with path.open("r+b") as file:
        file.truncate(index._end(_index._Commit(rows)))
        file.seek(_index._FIRST_COMMIT)
        file.write(
            _index._Commit(rows, zlib.crc32(b"wrong, as reading the codes would show")).pack()
        )
    tracemalloc.start()
    added = rt.VectorIndex.open(path).add(X[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert added == range(rows, rows + 1)
    assert peak < 10e6


def test_a_refused_add_changes_nothing(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="NaN"):
        rt.VectorIndex.open(path).add(np.vstack([X, np.full(64, np.nan)]))
    assert path.read_bytes() == before


def interrupt_add(path, x, step, share, monkeypatch):
    """Stops an `add` when it has made `share` of its write number `step`."""
    write, steps = _index._write_durably, iter(range(3))

    def tear(file, place, data):
        if next(steps) < step:
            return write(file, place, data)
        write(file, place, data[: int(share * len(data))])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_index, "_write_durably", tear)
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
