import numpy as np
import pytest

from keras_lattice_runtime.photo._pictures import Picture, read, write
from tests.runtime.disks import full_after
from tests.runtime.picture_files import GREY, RGB, RGBA, SRGB, profile_of


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "tga", "jp2", "j2k", "qoi"])
def test_a_lossless_format_gives_back_the_pixels(suffix, tmp_path):
    write(tmp_path / f"a.{suffix}", Picture(RGBA))
    np.testing.assert_array_equal(read(tmp_path / f"a.{suffix}").pixels, RGBA)


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "jpg", "avif"])
def test_a_large_profile_comes_back(suffix, tmp_path):
    profile = profile_of(b"RGB ", 1_500_000)
    write(tmp_path / f"a.{suffix}", Picture(RGB, profile))
    assert read(tmp_path / f"a.{suffix}").profile == profile


@pytest.mark.parametrize(
    ("pixels", "profile", "suffix"),
    [(GREY, SRGB, "png"), (GREY, profile_of(b"GRAY"), "webp"), (RGB, SRGB, "bmp")],
    ids=["RGB for grey", "grey for RGB", "no room"],
)
def test_a_profile_that_does_not_fit_is_left_out_with_a_warning(pixels, profile, suffix, tmp_path):
    with pytest.warns(UserWarning, match="cannot hold the picture's colour profile"):
        write(tmp_path / f"a.{suffix}", Picture(pixels, profile))
    assert read(tmp_path / f"a.{suffix}").profile == b""


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif", "ppm", "tga", "jp2"])
def test_a_short_write_is_an_error_and_keeps_the_old_file(suffix, tmp_path):
    write(path := tmp_path / f"a.{suffix}", Picture(RGB))
    old = path.read_bytes()
    with full_after(len(old) - 9), pytest.raises(OSError, match=path.name):
        write(path, Picture(RGB))
    assert path.read_bytes() == old


@pytest.mark.parametrize(
    ("pixels", "suffix", "message"),
    [
        *((np.zeros((1, 66_000), np.uint8), s, "pixels a side") for s in ("avif", "gif", "jpg")),
        (RGBA, "jpg", "a format with alpha"),
        (RGB, "xbm", "as XBM"),
        (RGB, "pdf", "a picture's suffix"),
        (RGB / 255, "png", "uint8"),
        (RGB[None], "png", "1 to 4 channels"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(pixels, suffix, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / f"a.{suffix}", Picture(pixels))
    assert not list(tmp_path.iterdir())
