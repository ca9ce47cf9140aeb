"""The coder's bytes: against the format, the released files and damage."""

import tracemalloc

import numpy as np
import pytest

import keras_lattice_runtime as rt
from keras_lattice_runtime.entropy._header import Header
from tests.common import GOLDEN, latents
from tests.entropy import reference
from tests.golden import make_entropy

EVERY_KIND = pytest.mark.parametrize("name", ["trellis", "E8", "Z", "round"])


@EVERY_KIND
@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 0), (0, 4), (7,), (70, 9), (2, 3, 700)])
def test_any_shape_comes_back_to_the_bit_in_its_nats_and_a_few_bytes(name, shape):
    coder, (y, loc, scale) = rt.EntropyCoder(name), latents(shape, 0.05, 500)
    values, nats = coder.quantize(y, loc, scale)
    data = coder.compress(y, loc, scale)
    np.testing.assert_array_equal(coder.decompress(data, loc, scale), values, strict=True)
    assert (values.shape, nats.shape) == (shape, shape[:1])
    assert 3 < len(data) - np.sum(nats) / np.log(256) < 9


def test_the_bytes_hold_the_shape_that_broadcasting_loses():
    coder, y = rt.EntropyCoder(), latents((2, 130, 3))[0]
    for loc, scale in [(0, 2), (None, [1, 2, 3]), (np.zeros((2, 1, 1)), np.float16([2]))]:
        restored = coder.decompress(bytearray(coder.compress(y, loc, scale)), loc, scale)
        np.testing.assert_array_equal(restored, coder.quantize(y, loc, scale)[0], strict=True)


@EVERY_KIND
@pytest.mark.parametrize(
    ("scale", "spread"), [(0, 1), (-0.0, 1e3), (1e5, 1e5), (1e5, 1), (3e38, 9), (1, 1)]
)
def test_extreme_scales_and_outliers_have_the_usual_error(name, scale, spread, rng):
    coder, y = rt.EntropyCoder(name), np.float32(rng.normal(0, spread, (1, 3000)))
    y[0, :4] = [30_000.3, -30_001.6, 2**21 - 0.125, -2e6]
    data = coder.compress(y, 0, scale)
    errors = coder.decompress(data, 0, scale) - y
    assert np.abs(errors).max() < 1.25
    assert np.mean(np.square(errors)) < 0.1
    assert len(data) == pytest.approx(coder.quantize(y, 0, scale)[1][0] / np.log(256), abs=20)


@pytest.mark.parametrize("stack", [reference.Stack, reference.ConstrictionStack])
@pytest.mark.parametrize(
    "options", [{}, {"states": 4, "run_length": 100}, {"quantizer": "E8"}, {"quantizer": "Z"}]
)
def test_a_second_decoder_follows_the_format(options, stack):
    coder, (y, _, scale) = rt.EntropyCoder(**options), latents((2, 1200), 0.25, 100)
    y[:, :3], scale[1, 300:] = [131, -4000, 70_000], 0.1
    restored = reference.decode(coder, coder.compress(y, 0, scale), scale, stack)
    np.testing.assert_array_equal(restored, coder.quantize(y, 0, scale)[0])


@pytest.mark.parametrize("setting", make_entropy.SETTINGS, ids=str)
def test_the_released_bytes_are_read_and_written(setting):
    answers, coder = np.load(GOLDEN / "entropy_v1/answers.npz"), rt.EntropyCoder(*setting)
    data = answers[f"{setting} bytes"].tobytes()
    given = *(answers[name] for name in ("loc", "scale", "mask")), 0.9
    np.testing.assert_array_equal(coder.decompress(data, *given), answers[f"{setting} values"])
    assert coder.compress(answers["y"], *given) == data


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize("name", make_entropy.LARGE_DIGESTS)
def test_large_inputs_give_the_released_bytes_on_any_threads(name, threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert make_entropy.large_digest(rt.EntropyCoder(name)) == make_entropy.LARGE_DIGESTS[name]


@pytest.mark.parametrize("name", ["trellis", "E8"])
def test_every_altered_or_cut_byte_is_refused(name):
    coder, (y, _, scale) = rt.EntropyCoder(name), latents((2, 24), 0.2, 60)
    data = coder.compress(y, 0, scale[0])
    altered = [data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in range(len(data))]
    for bad in (*altered, *(data[:i] for i in range(len(data))), data + b"\0", data + b"\1"):
        with pytest.raises(rt.FormatError):
            coder.decompress(bad, 0, scale[0])


@EVERY_KIND
def test_random_payloads_are_refused_within_the_arrays_bounds(name, rng):
    coder, (y, loc, scale) = rt.EntropyCoder(name), latents((3, 200), 0.01, 2e6)
    mask = rng.random(y.shape) < 0.9
    data = coder.compress(np.clip(y, -1e6, 1e6), loc, scale, mask)
    # Words of nearly all zeros or all ones decode to the tables' ends, which are escapes.
    for alphabet in [range(256), [0, 0, 0, 0, 1], [255, 255, 255, 254], [0, 255]] * 40:
        kept, noise = rng.integers(3, len(data)), rng.choice(alphabet, rng.integers(1, 2000))
        payload = data[3:kept] + bytes(noise.tolist()) + b"\1"
        with pytest.raises(rt.FormatError):
            coder.decompress(data[:3] + payload, loc, scale, mask)


@EVERY_KIND
@pytest.mark.parametrize(("scale", "mask"), [(1.0, None), (0.0, None), ([[9.0], [0]], [[1], [0]])])
def test_a_claimed_shape_is_refused_before_it_is_allocated(name, scale, mask):
    coder = rt.EntropyCoder(name)
    lead, payload = Header.unpack(coder.compress(np.ones((2, 8)), 0.0, scale, mask))
    coder.decompress(lead.pack() + payload, 0.0, scale, mask)
    tracemalloc.start()
    try:
        with pytest.raises(rt.FormatError, match="too few"):
            coder.decompress(lead._replace(shape=(2, 2**27)).pack() + payload, 0.0, scale, mask)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@EVERY_KIND
@pytest.mark.parametrize("scale", [0.0, 0.2, 0.4, 100])
def test_the_cheapest_values_are_not_taken_for_a_false_shape(name, scale):
    coder, y = rt.EntropyCoder(name), np.zeros(200_000)
    assert not coder.decompress(coder.compress(y, 0.0, scale), 0.0, scale).any()


def test_a_decoder_that_differs_is_refused_and_told_why():
    coder, (y, loc, scale) = rt.EntropyCoder(), latents((2, 300))
    data, moved = coder.compress(y, loc, scale), scale.copy()
    moved[1, 7] *= 1.2
    for decoder, arguments, message in [
        (coder, (loc, moved), "other bins"),
        (coder, (loc.reshape(4, -1), scale.reshape(4, -1)), r"another shape than \(4, 150\)"),
        (coder, (loc, scale, scale > 1), "`mask`"),
        (coder, (loc, 2 * scale, None, 2), "`step`"),
        (rt.EntropyCoder(states=64), (loc, scale), "another quantiser"),
        (rt.EntropyCoder(distribution="laplace"), (loc, scale), "other tables"),
    ]:
        with pytest.raises(rt.FormatError, match=message):
            decoder.decompress(data, *arguments)
    for bad, message in [
        (b"\x89KLT", "no entropy model's"),
        (b"\xe4" + data[1:], "Upgrade"),
        (Header(0, 0, (2**20, 2**20)).pack() + data[3:], r"more than 2\^28"),
        (coder.compress(y, 0, 1), r"hold the shape \(2, 300\)"),
        ("text", "`data` must be bytes"),
    ]:
        with pytest.raises(ValueError, match=message):
            coder.decompress(bad, 0, [1, 1])
