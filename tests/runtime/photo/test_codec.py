import hashlib
import pickle
import zlib
from concurrent import futures

import numpy as np
import pytest
from PIL import Image

import keras_lattice_runtime as rt
from keras_lattice_runtime.photo import _layout as layout
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _self_check as self_check
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo import _tiles as tiles
from keras_lattice_runtime.photo._container import Content
from tests.common import GOLDEN, ROOT
from tests.photo.samples import made_up_weights, photo, psnr, quality_of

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


def test_other_forms_of_one_picture_give_one_file_from_any_thread(codec):
    pixels = photo(16, 24)

    class Tensor:
        """Like PyTorch's, it has a method with the name of a Pillow image's attribute."""

        def mode(self):
            raise NotImplementedError

        def __array__(self, dtype=None, copy=None):
            return pixels

    forms = [
        np.asfortranarray(pixels),
        pixels[::-1].copy()[::-1],
        pixels.astype(">i4"),
        Image.fromarray(pixels),
        pixels.tolist(),
        Tensor(),
    ]
    with futures.ThreadPoolExecutor(2) as pool:
        assert set(pool.map(codec.compress, forms)) == {codec.compress(pixels, 50)}


def test_a_codec_can_be_sent_to_a_worker_process(codec):
    assert pickle.loads(pickle.dumps(codec)).compress(photo(8, 8)) == codec.compress(photo(8, 8))


def test_a_size_is_met_or_refused(codec):
    pixels = photo()
    assert 0.97 * 1.2 <= 8 * len(codec.compress(pixels, bpp=1.2)) / (48 * 64) <= 1.2
    with pytest.raises(rt.photo.SizeError, match=r"The nearest is 0\.\d+\. Received: bpp=0.01"):
        codec.compress(pixels, bpp=0.01)


def test_meeting_a_size_deflates_the_alpha_and_the_profile_once(codec, monkeypatch):
    deflated, deflate = [], zlib.compress
    monkeypatch.setattr(zlib, "compress", lambda *x: deflated.append(len(x[0])) or deflate(*x))
    with pytest.raises(rt.photo.SizeError):
        codec.compress(photo(8, 8, 4), bpp=0.01, profile=b"a profile")
    assert deflated == [8 * 8, len(b"a profile")]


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


@pytest.mark.parametrize("weights", [[], made_up_weights(4, 1)[:-1], made_up_weights(4, 1)[::-1]])
def test_other_arrays_are_not_taken_for_weights(weights):
    with pytest.raises(ValueError, match="`weights` must be the arrays of"):
        rt.PhotoCodec(weights)


@pytest.mark.parametrize("threads", ["2", "7"])
def test_neither_tiles_nor_threads_change_a_bit(codec, threads, monkeypatch):
    pixels = photo(90, 131)
    data = codec.compress(pixels, 80)
    whole = codec.decompress(data)
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    monkeypatch.setattr(tiles, "_FEWEST_CELLS", 100)
    assert len(tiles.balanced((23, 33))) >= int(threads)
    assert codec.compress(pixels, 80) == data
    np.testing.assert_array_equal(codec.decompress(data), whole)


def test_a_piece_may_end_within_a_cell(monkeypatch):
    # With plain rounding, a value does not depend on which others share its piece.
    rounding, pixels = rt.PhotoCodec.pretrained(quantizer="round"), photo(40, 40)
    expected = round_trip(rounding, pixels, 70)
    monkeypatch.setattr(layout, "VALUES_PER_PIECE", 101)
    np.testing.assert_array_equal(round_trip(rounding, pixels, 70), expected)


@pytest.mark.slow
def test_adapting_shrinks_files_and_renames_the_weights():
    codec, pictures = rt.PhotoCodec(made_up_weights(4, 1), "Z"), [photo(64, 64), photo(seed=1)]
    before = codec.compress(pictures[0])
    codec.adapt(pictures)
    assert len(codec.compress(pictures[0])) < len(before)
    with pytest.raises(rt.FormatError, match="needs the weights"):
        codec.decompress(before)


def test_shipped_weights_are_small_and_have_their_fingerprints():
    for name, entry in shipped.catalogue().items():
        assert (ROOT / f"keras_lattice_runtime/photo/weights/{name}.npz").stat().st_size < 4e6
        for quantizer, fingerprint in entry["fingerprints"].items():
            assert rt.PhotoCodec.pretrained(name, quantizer).fingerprint.hex() == fingerprint


@pytest.mark.parametrize(
    ("name", "quantizer", "pixels"),
    [
        ("rgb", "trellis", photo(67, 90)),
        ("grey alpha", "trellis", photo(20, 9, 2)),
        *((name, name, photo(24, 24)) for name in ("E8", "Z", "round")),
    ],
)
def test_golden_files_are_read_and_written_to_the_last_bit(codec, name, quantizer, pixels):
    data = (GOLD / f"{name}.klp").read_bytes()
    with np.load(GOLD / "answers.npz") as answers:
        np.testing.assert_array_equal(codec.decompress(data), answers[name])
    writer, profile = rt.PhotoCodec.pretrained("flickr-1", quantizer), Content.unpack(data).profile
    assert writer.compress(pixels, quality_of(data), profile=profile) == data


@pytest.mark.slow
def test_a_large_picture_has_the_bytes_and_pixels_of_the_first_release():
    # It takes several pieces a pass, two segments, and the fixed tiles of a network of depth 0.
    codec = rt.PhotoCodec(made_up_weights(4, 0), states=4)
    data = codec.compress(np.tile(self_check.picture(), (5, 4, 1)), 90)
    digests = [hashlib.sha256(x).hexdigest()[:16] for x in (data, codec.decompress(data).tobytes())]
    assert digests == ["c859a21894638998", "60fe126aac3fe2c1"]


def test_the_self_check_passes_here_and_notices_one_wrong_step(monkeypatch):
    assert self_check.run().passed
    monkeypatch.setattr("keras_lattice_runtime.photo._network.CORRECTION_GAIN", 0.126)
    finding = self_check.run()
    assert not finding.passed
    assert "bytes differ" in finding.difference
