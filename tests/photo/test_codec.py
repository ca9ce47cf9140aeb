import zlib
from concurrent import futures

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_lattice as kl
from keras_lattice.entropy import passes
from keras_lattice.photo import tiles
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo._container import Content, pack_alpha
from tests.common import ELSEWHERE, GOLDEN, run_python
from tests.helpers import reloaded
from tests.photo.samples import photo, psnr

GOLD = GOLDEN / "photo_v1"


def round_trip(codec, pixels, quality):
    return codec.decompress(codec.compress(pixels, quality))


def test_size_and_fidelity_rise_with_quality_and_beat_webp(codec):
    pixels = photo(96, 128)
    curve = peers.measure(peers.ours(codec), pixels)
    assert (np.diff(curve, axis=0) > 0).all()
    assert curve[-1, 1] > 45
    assert peers.bjontegaard(curve, peers.measure(peers.PEERS["WebP"], pixels)) < -15


@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 1, 3), (1, 70, 3), (67, 2, 1), (9, 13, 2), (33, 31, 4)], ids=str
)
def test_any_shape_comes_back_and_alpha_is_exact(codec, shape):
    pixels = photo(*shape[:2], max(sum(shape[2:]), 1)).reshape(shape)
    decoded = round_trip(codec, pixels, 85)
    assert psnr(pixels, decoded) > 38
    assert decoded.flags.writeable
    if shape[2:] in ((2,), (4,)):
        np.testing.assert_array_equal(decoded[..., -1], pixels[..., -1])


@pytest.mark.parametrize("kind", ["red", "checkerboard", "coloured checkerboard", "noise"])
def test_what_is_no_photograph_keeps_its_fidelity(codec, kind, rng):
    squares = np.indices((40, 40, 1)).sum(0) % 2 == 0
    pixels = {
        "red": np.full((40, 40, 3), [255, 0, 0]),
        "checkerboard": np.where(squares, [255, 255, 255], 0),
        "coloured checkerboard": np.where(squares, [255, 0, 255], [0, 255, 0]),
        "noise": rng.integers(256, size=(40, 40, 3)),
    }[kind].astype(np.uint8)
    assert psnr(pixels, round_trip(codec, pixels, 80)) > 38


def test_other_forms_of_one_picture_give_one_file(codec):
    pixels = photo(16, 24)
    forms = [
        np.asfortranarray(pixels),
        tf.constant(pixels),
        Image.fromarray(pixels),
        pixels.tolist(),
    ]
    with futures.ThreadPoolExecutor(2) as pool:
        assert set(pool.map(codec.compress, forms)) == {codec.compress(pixels, 50)}


def test_a_size_is_met_or_refused(codec):
    pixels = photo()
    assert 0.97 * 1.2 <= 8 * len(codec.compress(pixels, bpp=1.2)) / (48 * 64) <= 1.2
    with pytest.raises(kl.photo.SizeError, match=r"The nearest is 0\.\d+\. Received: bpp=0.01"):
        codec.compress(pixels, bpp=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quality": 101}, "`quality` must be a number from 0 to 100"),
        ({"quality": float("nan")}, "`quality` must be"),
        ({"quality": 5, "bpp": 1}, "`quality` must be left out"),
        ({"bpp": 0}, "`bpp` must be"),
        ({"profile": "sRGB"}, "`profile` must be bytes"),
        ({"pixels": np.ones((4, 4, 3))}, "`pixels` must be uint8"),
        ({"pixels": np.ones((4, 4), np.uint16)}, "`pixels` must be uint8"),
        ({"pixels": np.full((4, 4), 256)}, "`pixels` must be uint8"),
        ({"pixels": np.ones((1, 4, 4, 3), np.uint8)}, "`pixels.shape` must be"),
        ({"pixels": np.ones((0, 4, 3), np.uint8)}, "from 1 pixel"),
        ({"pixels": np.broadcast_to(np.uint8(1), (20_000, 20_000))}, "250 megapixels"),
        ({"pixels": Image.new("CMYK", (4, 4))}, "mode CMYK"),
    ],
)
def test_bad_arguments_are_named(codec, arguments, message):
    with pytest.raises(ValueError, match=message):
        codec.compress(**{"pixels": photo(4, 4), **arguments})


def test_every_altered_or_cut_file_is_refused(codec):
    data = codec.compress(photo(8, 8, 4), profile=b"a profile")
    for place in range(len(data)):
        for bad in (data[:place], data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]):
            with pytest.raises(kl.FormatError):
                codec.decompress(bad)
    with pytest.raises(kl.FormatError):
        codec.decompress(data + b"\0")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (2**20, 2**20, 4)}, "250 million"),
        ({"shape": (8, 24, 4)}, "do not decode"),
        ({"step": 0}, "no encoder writes"),
        ({"weights": b"else"}, "needs the weights 656c7365"),
        ({"latents": b""}, "cut short"),
        ({"alpha": pack_alpha(np.zeros((8, 7), np.uint8))}, "alpha is not of the picture's size"),
        ({"alpha": zlib.compress(bytes(10**7))}, "too large"),
    ],
)
def test_a_false_file_with_a_true_checksum_is_refused(codec, change, message):
    content = Content.unpack(codec.compress(photo(8, 8, 4)))
    with pytest.raises(kl.FormatError, match=message):
        codec.decompress(content._replace(**change).pack())


def test_tiles_change_no_bit(codec, monkeypatch):
    pixels = photo(90, 131)
    data = codec.compress(pixels, 30)
    whole = codec.decompress(data)
    monkeypatch.setattr(tiles, "CELLS_PER_TILE", 200)
    assert codec.compress(pixels, 30) == data
    np.testing.assert_array_equal(codec.decompress(data), whole)


def test_large_passes_go_in_pieces_and_segments(codec, monkeypatch):
    pixels = photo(40, 40)
    expected = psnr(pixels, round_trip(codec, pixels, 70))
    monkeypatch.setattr("keras_lattice.photo.engine.VALUES_PER_PIECE", 500)
    monkeypatch.setattr(passes, "_VALUES_PER_SEGMENT", 1000)
    assert psnr(pixels, round_trip(codec, pixels, 70)) == pytest.approx(expected, abs=0.3)


def test_shipped_weights_are_small_and_have_their_fingerprints():
    for name, entry in shipped.catalogue().items():
        assert (
            GOLDEN.parent.parent / f"keras_lattice_runtime/photo/weights/{name}.npz"
        ).stat().st_size < 4e6
        for quantizer, fingerprint in entry["fingerprints"].items():
            assert kl.PhotoCodec.pretrained(name, quantizer).fingerprint.hex() == fingerprint


@pytest.mark.parametrize("name", ["rgb", "grey alpha", "E8", "Z", "round"])
def test_golden_files_decode(codec, name):
    with np.load(GOLD / "answers.npz") as answers:
        decoded = codec.decompress((GOLD / f"{name}.klp").read_bytes())
        np.testing.assert_allclose(decoded, answers[name].astype(int), atol=1)


def test_a_golden_model_decodes_its_file():
    model = keras.saving.load_model(GOLD / "own.keras")
    with np.load(GOLD / "answers.npz") as answers:
        decoded = model.decompress((GOLD / "own.klp").read_bytes())
        np.testing.assert_allclose(decoded, answers["own"].astype(int), atol=1)


def test_files_decode_on_another_machine(codec, tmp_path, rng):
    # Noise beside black drives the activations to their limits.
    pixels = photo(120, 150)
    pixels[:40], pixels[:30, :70] = 0, 255 * rng.integers(2, size=(30, 70, 3))
    data = codec.compress(pixels, 100)
    (tmp_path / "a.klp").write_bytes(data)
    script = "import sys, keras_lattice_cli as cli; sys.exit(cli.main())"
    run_python("-c", script, "photo", "decode", "a.klp", "a.png", cwd=tmp_path, **ELSEWHERE)
    elsewhere = np.asarray(Image.open(tmp_path / "a.png"), int)
    np.testing.assert_allclose(elsewhere, codec.decompress(data), atol=1)


@pytest.mark.parametrize("policy", ["mixed_bfloat16"], indirect=True)
def test_neither_saving_nor_a_policy_changes_a_file(codec, policy, tmp_path):
    twin = reloaded(kl.PhotoCodec.pretrained(), tmp_path)
    assert twin.compress(photo()) == codec.compress(photo())


def test_the_export_gives_the_codecs_latents_and_pixels(codec, tmp_path, monkeypatch):
    pixels, seen = photo(21, 34), []
    write = passes.PassWriter.write

    def record(writer, y, loc, scale):
        seen.append((y, write(writer, y, loc, scale)))
        return seen[-1][1]

    monkeypatch.setattr(passes.PassWriter, "write", record)
    decoded = round_trip(codec, pixels, 60)
    latents, values = map(np.concatenate, zip(*seen, strict=True))
    codec.export(tmp_path / "exported")
    served = tf.saved_model.load(tmp_path / "exported")
    analysed = served.analysis(np.stack([pixels] * 2), 60.0)
    np.testing.assert_allclose(analysed["latents"][1], latents, atol=0.2)
    result = served.synthesis(np.stack([values] * 2), analysed["size"], 60.0)["pixels"]
    np.testing.assert_allclose(result[1], decoded.astype(int), atol=1)
    with pytest.raises(ValueError, match="`format` must be"):
        codec.export(tmp_path / "codec.onnx", "onnx")
