import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageCms

from keras_lattice.photo import Picture, read, write
from tests.photo.samples import photo

PIXELS = photo(6, 10)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def png(path, height, width, depth, colour_type, rows=b""):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    chunks = map(chunk, (header, b"IDAT" + zlib.compress(rows), b"IEND"))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    return path


@pytest.mark.parametrize(
    ("mode", "suffix", "shown"),
    [
        *(("1", "png", "L"), ("L", "png", "L"), ("LA", "png", "LA"), ("P", "gif", "RGB")),
        *(("RGBA", "tif", "RGBA"), ("CMYK", "tif", "RGB")),
    ],
)
def test_each_mode_is_read_as_it_is_shown(mode, suffix, shown, tmp_path):
    image = Image.fromarray(PIXELS).convert(mode)
    image.save(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(read(tmp_path / f"a.{suffix}").pixels, image.convert(shown))


def test_lab_is_converted(tmp_path):
    to_lab = ImageCms.buildTransform(*map(ImageCms.createProfile, ("sRGB", "LAB")), "RGB", "LAB")
    to_lab.apply(Image.fromarray(PIXELS)).save(tmp_path / "a.tif")
    pixels, profile = read(tmp_path / "a.tif")
    np.testing.assert_allclose(pixels, PIXELS.astype(int), atol=4)
    assert profile == b""


def test_a_transparent_colour_becomes_alpha(tmp_path):
    image = Image.fromarray(PIXELS).quantize(4)
    image.save(tmp_path / "a.png", transparency=2)
    np.testing.assert_array_equal(read(tmp_path / "a.png").pixels[..., 3] == 0, np.equal(image, 2))


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_orientation_is_honoured_and_the_profile_kept(suffix, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(PIXELS).save(path, exif=exif, icc_profile=PROFILE, lossless=True)
    for _ in range(2):
        picture = read(path)
        np.testing.assert_array_equal(picture.pixels, np.rot90(PIXELS, -1))
        assert picture.profile == PROFILE
        write(path, picture)


@pytest.mark.parametrize(
    ("values", "suffix", "expected"),
    [
        (np.uint16([0, 200, 30_000, 65_535]), "png", [0, 1, 117, 255]),
        (np.uint16([0, 100, 200, 255]), "tif", [0, 0, 1, 1]),
        (np.float32([0, 0.2, 0.6, 1]), "tif", [0, 51, 153, 255]),
        (np.int32([-1000, 0, 1000, 4100]), "tif", [0, 50, 100, 255]),
    ],
)
def test_deep_grey_is_scaled_with_a_notice(values, suffix, expected, tmp_path):
    Image.fromarray(values[None]).save(tmp_path / f"a.{suffix}")
    with pytest.warns(UserWarning, match="is scaled to 0 to 255"):
        assert read(tmp_path / f"a.{suffix}").pixels.tolist() == [expected]


@pytest.mark.parametrize(("colour_type", "channels"), [(2, 3), (4, 2)])
def test_deep_channels_are_scaled_with_a_notice(colour_type, channels, tmp_path):
    values = np.array([65_535, 30_000, 100][:channels], ">u2")
    path = png(tmp_path / "a.png", 1, 1, 16, colour_type, b"\0" + values.tobytes())
    with pytest.warns(UserWarning, match="more than 8 bits"):
        assert read(path).pixels.ravel().tolist() == [255, 117, 0][:channels]


def test_an_animation_gives_its_first_frame_with_a_notice(tmp_path):
    first, second = map(Image.fromarray, (PIXELS, 255 - PIXELS))
    first.save(tmp_path / "a.png", save_all=True, append_images=[second])
    with pytest.warns(UserWarning, match="2 frames"):
        np.testing.assert_array_equal(read(tmp_path / "a.png").pixels, PIXELS)


@pytest.mark.parametrize("side", [16_000, 100_000])
def test_a_header_past_the_limit_is_refused(side, tmp_path):
    limit = Image.MAX_IMAGE_PIXELS
    with pytest.raises(ValueError, match="250 megapixels"):
        read(png(tmp_path / "a.png", side, side, 8, 0))
    assert limit == Image.MAX_IMAGE_PIXELS


def test_a_format_that_would_drop_alpha_is_refused(tmp_path):
    with pytest.raises(ValueError, match="a format with alpha"):
        write(tmp_path / "a.jpg", Picture(photo(4, 4, 4)))
    assert not list(tmp_path.iterdir())
