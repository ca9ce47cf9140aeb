"""Nothing in a user's files is dropped or narrowed silently."""

from unittest import mock

import numpy as np
import pytest
import requests
import tensorflow as tf
import tensorflow_datasets as tfds
from PIL import Image

from keras_lattice import data
from keras_lattice.data import downloads

COLOUR = np.random.default_rng(0).integers(0, 256, (12, 8, 8, 3), np.uint8)
GREY = COLOUR[..., 0]


def save(folder, pixels, suffix=".png"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(pixels):
        Image.fromarray(image).save(folder / f"{number:02}{suffix}")


def count(path):
    return sum(map(len, data.read_splits(path).values()))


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


@pytest.mark.parametrize(
    ("url", "error", "is_offline"),
    [
        ("ftp://host/data", requests.ConnectionError, False),
        ("https://host/data", requests.ReadTimeout, False),
        ("https://host/data", requests.exceptions.SSLError, False),
        ("https://host/data", requests.ConnectTimeout, True),
    ],
)
def test_only_a_failure_to_connect_counts_as_no_connection(
    builder, monkeypatch, url, error, is_offline
):
    monkeypatch.setattr(requests, "head", mock.Mock(side_effect=error))
    builder.is_prepared.return_value, builder.url_infos = False, {url: None}
    builder.download_and_prepare.side_effect = OSError("TFDS tried")
    with pytest.raises(data.UnavailableError, match="no connection" if is_offline else "tried"):
        data.load("mnist")


def test_any_config_reaches_tfds_but_a_missing_file_does_not(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(downloads, "read_tfds", lambda name: {"train": GREY})
    for name in ("imagenette/160px-v2", "set/1.5x:2.*.*", "set/size=32"):
        assert data.load(name).name == name
    with pytest.raises(FileNotFoundError):
        data.load("sets/digits-v2.npz")


def test_omniglot_is_resized_at_any_version(builder):
    builder.name, drawings = "omniglot", np.full((10, 105, 105, 3), 255, np.uint8)
    builder.as_dataset.return_value = tf.data.Dataset.from_tensor_slices({"image": drawings})
    assert data.load("omniglot:3.0.0").train.shape == (8, 28, 28, 1)
