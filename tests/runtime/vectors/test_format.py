import dataclasses
import zlib

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime import _lanes
from keras_lattice_runtime.vectors import _format
from tests.common import ELSEWHERE, GOLDEN, ROOT, run_python
from tests.runtime.vectors import elsewhere, reference
from tests.runtime.vectors.samples import METRICS, embeddings, fitted

FOLDER = GOLDEN / "vectors_v1"
NAMES = ("cosine", "dot", "l2")
both_versions = pytest.mark.parametrize("folder", [FOLDER, GOLDEN / "vectors_v2"], ids=["v1", "v2"])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("size", "dim", "clusters"), [(8, 64, 256), (32, 64, 600), (64, 64, 1), (33, 200, 20)]
)
def test_the_specification_decodes_what_the_library_does(metric, size, dim, clusters, tmp_path):
    codec = rt.VectorCodec.fit(embeddings(1000, dim), size, metric, clusters=clusters)
    assert codec.clusters == clusters
    codes = codec.encode(embeddings(5, dim, seed=1))
    codec.save(tmp_path / "codec")
    data = (tmp_path / "codec").read_bytes()
    fields, length = reference.read_codec(data)
    assert (length, fields["version"]) == (len(data), 2)
    assert codec.to_bytes() == data == rt.VectorCodec.from_bytes(memoryview(data)).to_bytes()
    expected = [reference.decode(fields, code) for code in codes]
    loaded = rt.VectorCodec.load(tmp_path / "codec")
    np.testing.assert_allclose(loaded.decode(codes), expected, atol=1e-4)


@both_versions
@pytest.mark.parametrize("name", NAMES)
def test_released_files_open_and_mean_the_same(folder, name, tmp_path):
    data, expected = (folder / f"{name}.klv").read_bytes(), np.load(folder / "expected.npz")
    (tmp_path / "copy.klv").write_bytes(data)
    index = rt.VectorIndex.open(tmp_path / "copy.klv")
    decoded = index.codec.decode(index.codes)
    np.testing.assert_allclose(decoded, expected[f"{name}_decoded"], atol=1e-5)
    np.testing.assert_allclose(decoded, reference.read_index(data), atol=2e-4)
    np.testing.assert_array_equal(index.search(expected["x"][:4], 3)[1], expected[f"{name}_rows"])
    assert index.codec.to_bytes() in data
    assert index.add(expected["x"]) == range(12, 24)
    np.testing.assert_array_equal(index.codes[12:], index.codes[:12])
    assert index.search(expected["x"][0], 2)[1].tolist() == [[0, 12]]


@pytest.mark.slow
def test_a_processor_without_shuffles_writes_the_same_codes_and_finds_the_same_rows():
    program = """if True:
        import sys
        from keras_lattice_runtime import _lanes
        from tests.runtime.vectors import elsewhere
        assert _lanes.SHUFFLE is None or "neon" in _lanes.SHUFFLE
        elsewhere.check()
        assert not {"keras", "tensorflow", "jax", "torch"} & set(sys.modules)
    """
    run_python("-c", program, cwd=ROOT, NUMBA_CPU_NAME="generic", **ELSEWHERE)


@pytest.mark.slow
def test_each_shuffle_of_this_processor_finds_the_same_rows():
    elsewhere.check()
    if _lanes.SHUFFLE_LANES == 64:  # AVX-512 comes with AVX2.
        older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}
        assert "avx2" in run_python("-m", elsewhere.__name__, cwd=ROOT, **older).stdout


@both_versions
def test_any_damage_to_a_codec_is_noticed(folder, tmp_path, rng):
    data = (folder / "codec.kvc").read_bytes()
    places = [*range(60), *rng.integers(len(data), size=60), len(data) - 1]
    flipped = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in places]
    for damaged in [*flipped, *(data[:at] for at in places), data + b"\0"]:
        (tmp_path / "codec").write_bytes(damaged)
        with pytest.raises(rt.FormatError, match="codec"):
            rt.VectorCodec.load(tmp_path / "codec")
        with pytest.raises(rt.FormatError, match="`data`"):
            rt.VectorCodec.from_bytes(damaged)


@both_versions
@pytest.mark.filterwarnings("ignore")
def test_a_forged_codec_is_refused_or_stays_in_bounds(folder, rng):
    data, outcomes = (folder / "codec.kvc").read_bytes()[:-4], set()
    regions = [range(5, 40), range(40, 3000), range(-40, 0), range(-4100, -3900)]
    for _ in range(400):
        forged = bytearray(data)
        for at in rng.choice(regions[rng.integers(4)], 2):
            forged[at] = rng.choice([0, 1, 2, 8, 127, 255])
        forged += zlib.crc32(forged).to_bytes(4, "little")
        try:
            codec = rt.VectorCodec.from_bytes(forged)
            codes = codec.encode(embeddings(3, codec.dim))
            codec.search(codec.decode(codes), codes)
            outcomes.add("used")
        except ValueError as error:
            outcomes.add(type(error).__name__)
    assert {"used", "FormatError"} <= outcomes


@pytest.mark.parametrize(
    ("version", "part", "field", "factor"),
    [
        (1, "trellis", "bits", 0),
        (2, "trellis", "stages", 2),
        (2, "trellis", "tables", 4),
        (2, "trellis", "errors", 0),
        (2, "header", "scale_knots", 0),
        (2, None, "gains", 0),
        (2, None, "unit", 0),
    ],
)
def test_impossible_numbers_are_refused_despite_a_right_checksum(version, part, field, factor):
    model = rt.VectorCodec.load(GOLDEN / f"vectors_v{version}/codec.kvc")._model
    owner = getattr(model, part) if part else model
    forged = dataclasses.replace(owner, **{field: getattr(owner, field) * factor})
    forged = dataclasses.replace(model, **{part: forged}) if part else forged
    with pytest.raises(rt.FormatError, match="impossible"):
        rt.VectorCodec.from_bytes(_format.write(forged))


def test_a_codec_is_not_saved_over_an_index(tmp_path):
    rt.VectorIndex.create(tmp_path / "x.klv", fitted()).add(embeddings(3))
    with pytest.raises(OSError, match=r"x\.klv"):
        fitted().save(tmp_path / "x.klv")
    assert len(rt.VectorIndex.open(tmp_path / "x.klv")) == 3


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
    with pytest.raises(rt.FormatError, match=r"version 3 .* later release"):
        rt.VectorCodec.from_bytes(b"\x89KVC\x03")
