"""Nothing in a user's files is dropped or narrowed silently."""

import io
import struct
import zipfile
import zlib
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_datasets as tfds
from PIL import Image

from keras_lattice import data
from keras_lattice_runtime.photo import _images as images

COLOUR = np.random.default_rng(0).integers(0, 256, (12, 8, 8, 3), np.uint8)
GREY = COLOUR[..., 0]


def save(folder, pixels, suffix=".png"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(pixels):
        Image.fromarray(image).save(folder / f"{number:02}{suffix}")


def count(path):
    return sum(map(len, data.read_splits(path).values()))


def deep_png(pixels):
    colour_type = {2: 4, 3: 2, 4: 6}[pixels.shape[2]]
    header = struct.pack(">IIBBBBB", 8, 8, 16, colour_type, 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def deep_tiff(pixels):
    tags = [(256, 1, 8), (257, 1, 8), (258, 3, 110), (262, 1, 2), (273, 1, 116), (277, 1, 3)]
    tags += [(278, 1, 8), (279, 1, pixels.size * 2)]
    entries = b"".join(struct.pack("<HHII", tag, 3, n, value) for tag, n, value in tags)
    head = b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + struct.pack("<I3H", 0, *[16] * 3)
    return head + pixels.astype("<u2").tobytes()


@pytest.mark.parametrize(
    ("name", "encode"),
    [
        ("rgb.png", deep_png),
        ("rgba.png", lambda x: deep_png(np.dstack([x, np.full((8, 8), 65535)]))),
        ("rgb.tif", deep_tiff),
    ],
)
def test_sixteen_bits_are_read_only_if_eight_hold_them(name, encode, tmp_path):
    widened = COLOUR[0].astype(int) * 257
    (tmp_path / name).write_bytes(encode(widened))
    np.testing.assert_array_equal(images.read_image(tmp_path / name), COLOUR[0])
    widened[3, 3, 1] ^= 1
    (tmp_path / name).write_bytes(encode(widened))
    with pytest.raises(ValueError, match=f"{name} must have 8 bits"):
        images.read_image(tmp_path / name)


def test_other_deep_images_are_refused(tmp_path):
    deep = np.arange(192).reshape(8, 8, 3) * 300
    (tmp_path / "a.ppm").write_bytes(b"P6 8 8 65535\n" + deep.astype(">u2").tobytes())
    (tmp_path / "b.png").write_bytes(deep_png(np.dstack([deep[..., 0], np.full((8, 8), 65535)])))
    Image.fromarray(deep[..., 0].astype(np.uint16)).save(tmp_path / "c.png")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="must have 8 bits"):
            images.read_image(path)


@pytest.mark.parametrize(
    "suffix", [".jfif", ".avif", ".jp2", ".tga", ".PCX", ".pnm", ".qoi", ".sgi"]
)
def test_whatever_pillow_reads_is_read(suffix, tmp_path):
    save(tmp_path, COLOUR[:3], suffix)
    assert data.read_splits(tmp_path)["train"].shape == (3, 8, 8, 3)


def test_links_are_followed_once_and_what_is_left_out_is_named(tmp_path):
    save(tmp_path / "photos", COLOUR[:8])
    save(tmp_path / "elsewhere", COLOUR[8:])
    (tmp_path / "photos/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/loop").symlink_to(tmp_path / "photos")
    (tmp_path / "photos/phone.HEIC").write_bytes(b"")
    with pytest.warns(UserWarning, match=r"phone\.HEIC"):
        np.testing.assert_array_equal(data.read_splits(tmp_path / "photos")["train"], COLOUR)


def test_a_class_named_train_is_no_split(tmp_path):
    for name, part in zip(("cat", "ship", "train"), np.split(COLOUR, 3), strict=True):
        save(tmp_path / name, part)
    assert count(tmp_path) == 12
    (tmp_path / "cat").rename(tmp_path / "test")
    with pytest.warns(UserWarning, match=r"left out \['ship'\]"):
        assert count(tmp_path) == 8


def test_labels_beside_the_splits_and_a_grey_split_among_colour_ones(tmp_path):
    save(tmp_path / "train", COLOUR[:8])
    save(tmp_path / "test", GREY[8:])
    (tmp_path / "train.csv").write_text("file,label\n")
    np.testing.assert_array_equal(data.load(tmp_path, "logistic").test[..., 2], GREY[8:])


@pytest.mark.parametrize(
    "key", ["x_validation", "val_images", "X_dev", "validX", "Xval", "val-data"]
)
def test_the_usual_names_of_a_validation_array(key, tmp_path):
    np.savez(tmp_path / "set.npz", x_train=GREY[:8], y_val=np.arange(4), **{key: GREY[8:]})
    np.testing.assert_array_equal(data.load(tmp_path / "set.npz", "logistic").validation, GREY[8:])


def test_an_array_of_unknown_purpose_is_named_and_can_be_chosen(tmp_path):
    np.savez(tmp_path / "set.npz", train=GREY[:8], holdout=GREY[8:])
    with pytest.warns(UserWarning, match="holdout"):
        data.load(tmp_path / "set.npz")
    chosen = data.load_split(tmp_path / "set.npz", None, "logistic", key="holdout")
    np.testing.assert_array_equal(chosen, GREY[8:])
    np.savez(tmp_path / "set.npz", train=GREY, test=COLOUR)
    with pytest.raises(ValueError, match=r"test\.shape"):
        data.load(tmp_path / "set.npz")


def test_a_cameras_preview_frame_is_no_animation(tmp_path):
    image, preview = Image.fromarray(COLOUR[0]), Image.fromarray(COLOUR[0, ::2, ::2])
    image.save(tmp_path / "camera.jpg", "MPO", save_all=True, append_images=[preview])
    assert images.read_image(tmp_path / "camera.jpg").shape == (8, 8, 3)
    image.save(tmp_path / "pages.tif", save_all=True, append_images=[image])
    with pytest.raises(ValueError, match="2 frames"):
        images.read_image(tmp_path / "pages.tif")


@pytest.mark.parametrize("shape", [(2**50, 8, 8), (2, 2**40, 2**40), (-1, 8, 8)])
def test_a_false_header_is_refused_before_anything_is_allocated(shape, tmp_path):
    file = io.BytesIO()
    layout = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, layout)
    (tmp_path / "x.npy").write_bytes(file.getvalue() + GREY.tobytes())
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.write(tmp_path / "x.npy", "train.npy")
    for name in ("x.npy", "x.npz"):
        with pytest.raises(ValueError, match=f"{name}.*header claims"):
            data.load(tmp_path / name)


@pytest.fixture
def builder(monkeypatch):
    fake = mock.Mock(url_infos={})
    fake.info.features, fake.info.splits = {"image": None}, {"train": None}
    monkeypatch.setattr(tfds, "builder", lambda name: fake)
    return fake


def test_a_failed_download_gets_one_line(builder):
    builder.is_prepared.return_value = False
    builder.download_and_prepare.side_effect = tfds.download.DownloadError("404.\nMore.")
    with pytest.raises(data.UnavailableError, match=r"'mnist': 404\.$"):
        data.load("mnist")


def test_omniglot_is_resized_at_any_version(builder):
    builder.name, drawings = "omniglot", np.full((10, 105, 105, 3), 255, np.uint8)
    builder.as_dataset.return_value = tf.data.Dataset.from_tensor_slices({"image": drawings})
    assert data.load("omniglot:3.0.0").train.shape == (8, 28, 28, 1)
