import gzip
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from keras_lattice_runtime import _readers as readers

X = np.arange(60, dtype=np.uint8).reshape(3, 4, 5)


def npy(shape=X.shape):
    file = io.BytesIO()
    layout = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, layout)
    return file.getvalue() + X.tobytes()


def npz(member, claimed_size=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", member)
        archive.filelist[0].file_size = claimed_size or len(member)
    return file.getvalue()


def idx(shape=X.shape, data=None):
    return struct.pack(">HBB3I", 0, 8, 3, *shape) + (data or X.tobytes())


FALSE_HEADERS = {
    "npy": lambda: npy((2**50, 8, 8)),
    "negative": lambda: npy((-1, 8, 8)),
    "countless empty rows": lambda: npy((2**50, 0)),
    "long header": lambda: b"\x93NUMPY\2\0\xff\xff\xff\x7f" + bytes(99),
    "npz": lambda: npz(npy((2, 2**40, 2**40))),
    "npz with a false size": lambda: npz(npy((2**30,)), 2**31 - 1),
    "idx": lambda: idx((2**30, 2**30, 9)),
    "idx that inflates past its shape": lambda: gzip.compress(idx(data=bytes(2**25)), 1),
}


@pytest.mark.parametrize("name", FALSE_HEADERS)
def test_a_false_header_is_refused_in_little_memory(name, tmp_path):
    (tmp_path / "x").write_bytes(FALSE_HEADERS[name]())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"Cannot read .*x: .*header"):
            readers.read_array(tmp_path / "x")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("content", [npy(), npz(npy()), idx(), gzip.compress(idx())], ids=len)
def test_any_damaged_byte_gives_an_array_or_a_value_error(content, tmp_path, rng):
    (path := tmp_path / "x").write_bytes(content)
    np.testing.assert_array_equal(readers.read_array(path), X)
    refusals = 0
    for i in range(len(content)):
        path.write_bytes(content[:i] + rng.bytes(1) + content[i + 1 :])
        try:
            readers.read_array(path)
        except ValueError:
            refusals += 1
    assert refusals > 10
