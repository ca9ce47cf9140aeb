import dataclasses
import io
import tracemalloc

import numpy as np
import pytest

import keras_lattice as kl
from keras_lattice.compression import read_header
from keras_lattice_runtime._klt import container
from tests.helpers import MODELS, built, perturb, stripes

X = stripes(10)


@pytest.fixture(scope="module")
def model():
    return built(MODELS["direct"](), X)


@pytest.fixture(scope="module")
def data(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(container, "_CHUNK_EXAMPLES", 4)
        return model.compress(X)


def rewrite(data, change_chunks=list, **changes):
    """Alters a file and makes its checksums right again."""
    source, target = io.BytesIO(data), io.BytesIO()
    header = read_header(source)
    target.write(dataclasses.replace(header, **changes).pack())
    for chunk in change_chunks(container.read_chunks(source, header, 0, header.shape[0])):
        container.write_chunk(target, chunk)
    return target.getvalue()


def test_every_cut_is_noticed(model, data):
    codec = model.codec()
    for size in range(len(data)):
        with pytest.raises(kl.FormatError):
            codec.read(io.BytesIO(data[:size]))


def test_random_alterations_are_noticed(model, data, rng):
    codec = model.codec()
    for _ in range(150):
        altered, at = bytearray(data), rng.integers(len(data))
        match rng.integers(3):
            case 0:
                altered[at] ^= 1 << rng.integers(8)
            case 1:
                del altered[at : at + rng.integers(1, 9)]
            case 2:
                altered[at:at] = rng.bytes(rng.integers(1, 9))
        with pytest.raises(kl.FormatError):
            list(codec.read(io.BytesIO(altered))[1])


@pytest.mark.parametrize("size", [0, 4, 7, 8, 40, 400])
def test_a_forged_payload_is_noticed(model, data, size, rng):
    for payload in (rng.bytes(size), b"\xff" * size, bytes(size)):
        forged = rewrite(data, lambda chunks, p=payload: [c._replace(payload=p) for c in chunks])
        with pytest.raises(kl.FormatError):
            model.decompress(forged)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (2**60, 8, 8)}, "claims more data"),
        ({"shape": (10, 2**31, 2**31)}, "impossible size"),
        ({"shape": (10, 16, 16)}, "not the model's"),
        ({"shape": (4, 8, 8)}, "follow its last chunk"),
        ({"chunk_size": 0}, "impossible size"),
        ({"effort": 0}, "impossible value"),
        ({"dtype": np.dtype("S1")}, "impossible value"),
        ({"metadata": [1]}, "no JSON object"),
        ({"seed": 1}, "does not decode"),
        ({"content": container.Content.CODES}, "bare codes"),
    ],
)
def test_a_forged_header_is_refused(model, data, changes, message):
    with pytest.raises(kl.FormatError, match=message):
        model.decompress(rewrite(data, **changes))


def test_a_claimed_shape_is_refused_in_little_memory(model):
    coder = kl.LatticeCoder(model.quantizer, model.prior)
    forged = rewrite(coder.compress(np.ones((1, 4, 16))), shape=(1, 2**20, 16), chunk_size=1)
    tracemalloc.start()
    try:
        with pytest.raises(kl.FormatError, match="does not decode"):
            coder.decompress(forged)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6  # The claimed shape's dither alone would take 134 MB.


def test_a_claimed_size_of_metadata_is_refused_before_it_is_read(data):
    with pytest.raises(kl.FormatError, match="64 MiB of metadata"):
        read_header(data[:41] + b"\x7f" + data[42:])


def test_other_models_versions_and_files_are_named_as_such(model, data):
    with pytest.raises(kl.FormatError, match="another model"):
        perturb(built(MODELS["direct"](), X), seed=1).decompress(data)
    with pytest.raises(kl.FormatError, match=r"version 2.*Upgrade"):
        model.decompress(data[:4] + b"\x02" + data[5:])
    with pytest.raises(kl.FormatError, match="not a keras_lattice file"):
        model.decompress(b"\x89PNG\r\n")
    with pytest.raises(kl.FormatError, match="that model's `decompress`"):
        kl.LatticeCoder(model.quantizer, model.prior).decompress(data)
