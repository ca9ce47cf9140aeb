import dataclasses
import io
import zlib

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.vectors import _format
from tests.common import ELSEWHERE, GOLDEN, run_python
from tests.runtime.vectors import reference
from tests.runtime.vectors.samples import METRICS, embeddings, fitted

FOLDER = GOLDEN / "vectors_v1"
NAMES = ("cosine", "dot", "l2")


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("size", "dim"), [(8, 64), (32, 64), (64, 64), (32, 200)])
def test_the_specification_decodes_what_the_library_does(metric, size, dim, tmp_path):
    codec = fitted(metric, size, dim)
    codes = codec.encode(embeddings(5, dim, seed=1))
    codec.save(tmp_path / "codec")
    data = (tmp_path / "codec").read_bytes()
    fields, length = reference.read_codec(data)
    assert length == len(data)
    expected = [reference.decode(fields, code) for code in codes]
    loaded = rt.VectorCodec.load(tmp_path / "codec")
    np.testing.assert_allclose(loaded.decode(codes), expected, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_released_files_open_and_mean_the_same(name):
    index, expected = rt.VectorIndex.open(FOLDER / f"{name}.klv"), np.load(FOLDER / "expected.npz")
    decoded = index.codec.decode(index.codes)
    np.testing.assert_allclose(decoded, expected[f"{name}_decoded"], atol=1e-5)
    specified = reference.read_index((FOLDER / f"{name}.klv").read_bytes())
    np.testing.assert_allclose(decoded, specified, atol=2e-4)
    np.testing.assert_array_equal(index.search(expected["x"][:4], 3)[1], expected[f"{name}_rows"])
    np.testing.assert_array_equal(index.codec.encode(expected["x"]), index.codes)


@pytest.mark.slow
def test_another_machine_writes_the_same_codes():
    program = """if True:
        import sys, numpy as np, keras_lattice_runtime as rt
        codec, expected = rt.VectorCodec.load("codec.kvc"), np.load("expected.npz")
        assert np.array_equal(codec.encode(expected["x"]), expected["codes"])
        assert not {"keras", "tensorflow", "jax", "torch"} & set(sys.modules)
    """
    run_python("-c", program, cwd=FOLDER, NUMBA_CPU_NAME="generic", **ELSEWHERE)


def test_any_damage_to_a_codec_is_noticed(tmp_path, rng):
    data = (FOLDER / "codec.kvc").read_bytes()
    places = [*range(60), *rng.integers(len(data), size=60), len(data) - 1]
    flipped = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in places]
    for damaged in [*flipped, *(data[:at] for at in places), data + b"\0"]:
        (tmp_path / "codec").write_bytes(damaged)
        with pytest.raises(rt.FormatError, match="codec"):
            rt.VectorCodec.load(tmp_path / "codec")


@pytest.mark.filterwarnings("ignore")
def test_a_forged_codec_is_refused_or_stays_in_bounds(rng):
    data, outcomes = (FOLDER / "codec.kvc").read_bytes()[:-4], set()
    for _ in range(300):
        forged = bytearray(data)
        region = rng.choice([range(5, 40), range(40, 3000), range(-40, 0)][rng.integers(3)], 2)
        for at in region:
            forged[at] = rng.choice([0, 1, 2, 8, 127, 255])
        forged += zlib.crc32(forged).to_bytes(4, "little")
        try:
            codec = rt.VectorCodec(_format.read(io.BytesIO(forged), "It"))
            codes = codec.encode(embeddings(3, codec.dim))
            codec.search(codec.decode(codes), codes)
            outcomes.add("used")
        except ValueError as error:
            outcomes.add(type(error).__name__)
    assert {"used", "FormatError"} <= outcomes


@pytest.mark.parametrize("change", ["bits", "gains", "scale_knots", "unit"])
def test_impossible_numbers_are_refused_despite_a_right_checksum(change):
    model = fitted()._model
    forged = dataclasses.replace(model, **{change: getattr(model, change) * 0})
    with pytest.raises(rt.FormatError, match="impossible"):
        _format.read(io.BytesIO(_format.write(forged)), "It")


def test_foreign_and_later_files_are_named_as_such(tmp_path):
    with pytest.raises(rt.FormatError, match=r"not a vector codec\. .*VectorIndex\.open"):
        rt.VectorCodec.load(FOLDER / "l2.klv")
    with pytest.raises(rt.FormatError, match=r"not a vector index\. .*VectorCodec\.load"):
        rt.VectorIndex.open(FOLDER / "codec.kvc")
    with pytest.raises(rt.FormatError, match=r"expected\.npz is not a vector index\.$"):
        rt.VectorIndex.open(FOLDER / "expected.npz")
    (tmp_path / "later.klv").write_bytes(b"\x89KLV\x02")
    with pytest.raises(rt.FormatError, match=r"version 2 .* later release"):
        rt.VectorIndex.open(tmp_path / "later.klv")
