"""Damaged and forged files. Numba checks every index while the tests run."""

import contextlib
import tracemalloc
import zlib

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.photo import _pyramid as pyramid
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo._container import Content, pack_alpha
from keras_lattice_runtime.photo._network import Network
from tests.photo.samples import photo


def test_every_altered_or_cut_file_is_refused(codec):
    data = codec.compress(photo(8, 8, 4), profile=b"a profile")
    for place in range(len(data)):
        for bad in (data[:place], data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]):
            with pytest.raises(rt.FormatError):
                codec.decompress(bad)
    with pytest.raises(rt.FormatError):
        codec.decompress(data + b"\0")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (2**20, 2**20, 4)}, "250 million"),
        ({"shape": (8, 24, 4)}, "not decode"),
        ({"step": 0}, "no encoder writes"),
        ({"weights": b"else"}, "needs the weights 656c7365"),
        ({"latents": b""}, "cut short"),
        ({"alpha": pack_alpha(np.zeros((8, 7), np.uint8))}, "alpha is not of the picture's size"),
        ({"alpha": zlib.compress(bytes(10**7))}, "too large"),
    ],
)
def test_a_false_file_with_a_true_checksum_is_refused(codec, change, message):
    content = Content.unpack(codec.compress(photo(8, 8, 4)))
    with pytest.raises(rt.FormatError, match=message):
        codec.decompress(content._replace(**change).pack())


@pytest.mark.parametrize(
    ("shape", "side", "most_bytes"),
    [
        ((15_000, 16_000, 3), 8, 10**6),
        ((1, 250_000_000), 8, 10**6),
        # Enough bytes for a flat picture of that size. The first segment's checksum ends it.
        pytest.param((15_000, 16_000, 3), 64, 10**8, marks=pytest.mark.slow),
    ],
)
def test_a_claim_to_be_huge_is_refused_before_memory_is_taken(codec, shape, side, most_bytes):
    data = codec.compress(photo(side, side))
    codec.decompress(data)
    forged = Content.unpack(data)._replace(shape=shape).pack()
    tracemalloc.start()
    try:
        with pytest.raises(rt.FormatError):
            codec.decompress(forged)
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("quantizer", ["trellis", "E8", "round"])
def test_random_damage_behind_a_true_checksum_gives_pixels_or_a_format_error(quantizer, rng):
    codec = rt.PhotoCodec.pretrained(quantizer=quantizer)
    body, refused = codec.compress(photo(9, 14, 4), 90, profile=b"a profile")[:-4], 0
    for trial in range(60):
        damaged = bytearray(body)
        # A third of the trials aim at the header, which is short.
        start = rng.integers(4, 16 if trial % 3 == 0 else len(body))
        damaged[start : start + rng.integers(3)] = rng.bytes(rng.integers(1, 3))
        damaged += zlib.crc32(damaged).to_bytes(4, "little")
        refused += 1
        with contextlib.suppress(rt.FormatError):
            assert codec.decompress(damaged).shape == Content.unpack(damaged).shape
            refused -= 1
    assert refused > 50


@pytest.mark.filterwarnings("error")
def test_the_largest_values_that_a_stream_can_hold_still_give_finite_predictions(rng):
    def read(loc, scale):
        assert np.isfinite([loc, scale]).all()
        return np.float32(rng.choice([-(2**31), 2**31], len(loc)))

    network = Network(shipped.load("flickr-1", "round")[1])
    assert set(pyramid.decode(network, read, (20, 30), 255.0, 3).flat) == {0, 255}
