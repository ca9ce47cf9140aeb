import keras
import numpy as np
import pytest

import keras_lattice as kl
from keras_lattice_runtime.entropy._header import Header
from tests.common import ELSEWHERE, latents, run_python
from tests.entropy import reference
from tests.helpers import perturb

EVERY_KIND = pytest.mark.parametrize("name", ["trellis", "E8", "Z", "round"])


@EVERY_KIND
@pytest.mark.parametrize("shape", [(), (0,), (1,), (3, 0), (0, 4), (7,), (40, 9), (2, 3, 700)])
def test_any_shape_comes_back_to_the_bit_in_its_nats_and_a_few_bytes(name, shape):
    layer, (y, loc, scale) = kl.LatticeEntropyModel(name), latents(shape, 0.05, 500)
    values, nats = layer(y, loc, scale)
    data = layer.compress(y, loc, scale)
    np.testing.assert_array_equal(layer.decompress(data, loc, scale), values, strict=True)
    assert nats.shape == shape[:1]
    assert 3 < len(data) - np.sum(nats) / np.log(256) < 9


def test_the_bytes_hold_the_shape_that_broadcasting_loses():
    layer, y = kl.LatticeEntropyModel(), latents((2, 130, 3))[0]
    for loc, scale in [(0, 2), (None, [1, 2, 3]), (np.zeros((2, 1, 1)), np.float16([2]))]:
        restored = layer.decompress(bytearray(layer.compress(y, loc, scale)), loc, scale)
        np.testing.assert_array_equal(restored, layer(y, loc, scale)[0], strict=True)


@EVERY_KIND
@pytest.mark.parametrize(
    ("scale", "spread"), [(0, 1), (0, 1e3), (1e5, 1e5), (1e5, 1), (1e30, 9), (1, 1)]
)
def test_extreme_scales_and_outliers_have_the_usual_error(name, scale, spread, rng):
    layer, y = kl.LatticeEntropyModel(name), np.float32(rng.normal(0, spread, (1, 3000)))
    y[0, :4] = [30_000.3, -30_001.6, 2e6, -2e6]
    data = layer.compress(y, 0, scale)
    errors = layer.decompress(data, 0, scale) - y
    assert np.abs(errors).max() < 1.25
    assert np.mean(np.square(errors)) < 0.1
    assert len(data) == pytest.approx(layer(y, 0, scale)[1][0] / np.log(256), abs=20)


@pytest.mark.parametrize("options", [{}, {"states": 4}, {"quantizer": "E8"}, {"quantizer": "Z"}])
def test_a_second_decoder_follows_the_format(options):
    layer, (y, _, scale) = kl.LatticeEntropyModel(**options), latents((2, 1400), 0.2, 100)
    y[:, :3], scale[1, 700:] = [131, -4000, 70_000], 0.1
    restored = reference.decode(layer, layer.compress(y, 0, scale), scale)
    np.testing.assert_array_equal(restored, layer(y, 0, scale)[0])


@pytest.mark.parametrize("name", ["trellis", "E8"])
def test_every_altered_or_cut_byte_is_refused(name):
    layer, (y, _, scale) = kl.LatticeEntropyModel(name), latents((2, 24), 0.2, 60)
    data = layer.compress(y, 0, scale[0])
    altered = [data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in range(len(data))]
    for bad in (*altered, *(data[:i] for i in range(len(data))), data + b"\0", data + b"\1"):
        with pytest.raises(kl.FormatError):
            layer.decompress(bad, 0, scale[0])


def test_a_decoder_that_differs_is_refused_and_told_why():
    layer, (y, loc, scale) = kl.LatticeEntropyModel(), latents((2, 300))
    data, moved = layer.compress(y, loc, scale), scale.copy()
    moved[1, 7] *= 1.2
    for decoder, arguments, message in [
        (layer, (loc, moved), "other bins"),
        (layer, (loc.reshape(4, -1), scale.reshape(4, -1)), r"another shape than \(4, 150\)"),
        (layer, (loc, scale, scale > 1), "`mask`"),
        (layer, (loc, 2 * scale, None, 2), "`step`"),
        (kl.LatticeEntropyModel(states=64), (loc, scale), "another quantiser"),
        (kl.LatticeEntropyModel(distribution="laplace"), (loc, scale), "other tables"),
    ]:
        with pytest.raises(kl.FormatError, match=message):
            decoder.decompress(data, *arguments)
    for bad, message in [
        (b"\x89KLT", "no entropy model's"),
        (b"\xe4" + data[1:], "Upgrade"),
        (Header(0, 0, (2**20, 2**20)).pack() + data[3:], r"more than 2\^28"),
        ("text", "`data` must be bytes"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.decompress(bad, 0, 1)


def test_a_hyperprior_decodes_under_other_instructions_threads_and_batches(tmp_path):
    hidden = [keras.layers.Dense(300, "silu"), keras.layers.Dense(500, "softplus")]
    network = perturb(keras.Sequential([keras.Input((40,)), *hidden]))
    network.save(tmp_path / "network.keras")
    z, y = latents((9, 40), 1, 5)[0], latents((9, 500), 1, 2)[0]
    scale, layer = kl.compression.reproducible(network)(z), kl.LatticeEntropyModel()
    np.testing.assert_allclose(scale, network(z), rtol=1e-3, atol=1e-5)
    np.savez(tmp_path / "case.npz", z=z, y=y, values=layer(y, 0, scale)[0])
    (tmp_path / "data").write_bytes(layer.compress(y, 0, scale))
    script = """
import keras, numpy as np, keras_lattice as kl
case, data, layer = np.load("case.npz"), open("data", "rb").read(), kl.LatticeEntropyModel()
network = kl.compression.reproducible(keras.saving.load_model("network.keras"))
scale = np.concatenate([network(row[None]) for row in case["z"]])
assert np.array_equal(layer.decompress(data, 0, scale), case["values"])
assert layer.compress(case["y"], 0, scale) == data
"""
    run_python("-c", script, cwd=tmp_path, **ELSEWHERE)
    with pytest.raises(ValueError, match="LayerNormalization"):
        kl.compression.reproducible(keras.Sequential([keras.layers.LayerNormalization()]))
