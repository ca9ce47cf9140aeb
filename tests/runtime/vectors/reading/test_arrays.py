import contextlib
import os

import h5py
import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save_file

from keras_lattice_runtime.vectors._reading import Options, read_files
from tests.runtime.vectors.reading.files import X, assert_read, read, table
from tests.runtime.vectors.samples import embeddings


def write_each(folder):
    np.save(folder / "a.npy", np.asfortranarray(X.astype(">f8")))
    np.save(folder / "b.npy", X[:, None])
    np.savez_compressed(folder / "c.npz", ids=np.arange(12), names=np.array(["a"]), x=X)
    np.savez(folder / "d.npz", embeddings=X, other=X + 1)
    np.hstack([np.full((12, 1), 10, "<i4").view("<f4"), X]).tofile(folder / "e.FVECS")
    (folder / "f.fbin").write_bytes(np.array(X.shape, "<u4").tobytes() + X.tobytes())
    save_file({"ids": np.arange(12), "embeddings": X, "other": X + 1}, folder / "g", {"a": "b"})
    with h5py.File(folder / "h", "w") as file:
        file.create_dataset("notes/vectors", data=X, compression="gzip")
        file["notes/other"], file["title"] = X + 1, "Notes"
    return sorted(folder.iterdir())


def test_arrays_are_read_as_people_save_them(tmp_path):
    for path in write_each(tmp_path):
        vectors = assert_read(path).vectors
        np.testing.assert_array_equal(vectors[np.array([7, 2, 7, 11])], X[[7, 2, 7, 11]])
        np.testing.assert_array_equal(vectors[5:99], X[5:])
        assert_read(path, expected=X[:, 1:], columns=slice(1, 10))
        with pytest.raises(ValueError, match="has 10 columns"):
            read(path, columns=slice(1, 11))
        with pytest.raises(ValueError, match="named 'absent'"):
            read(path, key="absent")
        with pytest.raises(ValueError, match="--header does not apply"):
            read(path, header=True)
    for name in ("d.npz", "g", "h"):
        assert "other'. Left out" in assert_read(tmp_path / name, None, X + 1, key="other").notes[0]
    np.save(tmp_path / "one.npy", X[0])
    assert_read(tmp_path / "one.npy", expected=X[:1])


def test_a_key_may_be_meant_for_only_one_of_two_files(tmp_path):
    write_each(tmp_path)
    first, second = read_files([tmp_path / "d.npz", tmp_path / "a.npy"], Options(key="other"))
    np.testing.assert_array_equal(np.asarray(first.vectors), np.float32(second.vectors) + 1)


def test_bfloat16_is_widened_exactly(path):
    save_file({"x": X.astype(ml_dtypes.bfloat16)}, path)
    assert_read(path, expected=X.astype(ml_dtypes.bfloat16).astype(np.float32))


def test_the_arrays_of_a_benchmark_need_a_key(path):
    with h5py.File(path, "w") as file:
        file["train"], file["test"] = X, X[:3]
    with pytest.raises(ValueError, match=r"'test', 'train'\. Choose one with --key"):
        read(path)


def test_batches_saved_to_one_open_file_are_all_read(path):
    def save(*arrays, end=b""):
        with path.open("wb") as file:
            for array in arrays:
                np.save(file, array)
            file.write(end)

    save(X[:5], X[5], X[6:])
    assert "3 arrays" in assert_read(path).warnings[0]
    save(X, np.arange(12))
    with pytest.raises(ValueError, match="several widths"):
        read(path)
    save(X, end=X.tobytes())
    with pytest.raises(ValueError, match="480 bytes more than its header counts"):
        read(path)


def test_a_file_that_is_cut_under_the_reader_gives_an_error(tmp_path):
    write_each(tmp_path)
    for name in ("a.npy", "e.FVECS", "f.fbin", "g"):
        vectors = read(tmp_path / name).vectors
        os.truncate(tmp_path / name, 20)
        with pytest.raises(ValueError, match="was changed while it was being read"):
            vectors[:]


def test_only_packed_bits_draw_the_warning(tmp_path):
    path, x = tmp_path / "x.npy", embeddings(100, 128)
    bits = np.packbits(x > 0, axis=1)
    ranges = x.min(axis=0), np.ptp(x, axis=0)
    rounded = (255 * (x - ranges[0]) / ranges[1]).astype(np.uint8)
    for array, is_packed in [(bits, True), (bits - 128.0, True), (rounded, False), (x, False)]:
        np.save(path, array)
        assert ["unpack" in warning for warning in read(path).warnings] == [True] * is_packed
    assert "unpack" in read(path, table("[{v}]", x=bits)).warnings[0]


def test_pickles_are_never_loaded_and_other_shapes_are_refused(tmp_path):
    for array in (np.array([{"a": 1}] * 9), np.ones((2, 3, 9)), np.float32(1), np.ones((0, 9))):
        np.save(tmp_path / "x.npy", array)
        with pytest.raises(ValueError, match=r"x\.npy"):
            read(tmp_path / "x.npy")


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    for path in write_each(tmp_path):
        path.write_bytes(path.read_bytes()[:-500] or path.read_bytes()[:-1])
        with pytest.raises(ValueError, match="Cannot read"):
            read(path)


def test_mangled_files_raise_nothing_but_value_errors(tmp_path, rng):
    # Whether the HDF5 library survives any damage is not ours to test.
    for path in write_each(tmp_path)[:-1]:
        original = path.read_bytes()
        for _ in range(12):
            data = bytearray(original)
            data[rng.integers(min(len(data), 250))] = rng.choice(list(b'\0",[]{}1e\xff'))
            path.write_bytes(data)
            with contextlib.suppress(ValueError):
                assert np.asarray(read(path).vectors).ndim == 2
