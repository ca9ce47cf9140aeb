"""Pictures are read as a viewer shows them. Any warning that a test does not expect fails it."""

import base64
import io
import struct
import warnings
import zlib

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps

from keras_lattice_runtime.photo import _depth as depth
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _pictures as pictures
from tests.runtime.picture_files import (
    COLUMNS,
    GREY,
    RGB,
    RGBA,
    SRGB,
    chunk,
    exif,
    png,
    saved,
    tiff,
)

pytestmark = pytest.mark.filterwarnings("error")
equal = np.testing.assert_array_equal


@pytest.fixture
def read(tmp_path):
    def read(content, reader=pictures.read):
        (tmp_path / "picture").write_bytes(content)
        return reader(tmp_path / "picture")

    return read


@pytest.fixture
def any_depth():
    warnings.filterwarnings("ignore", ".*more than 8 bits")


@pytest.mark.parametrize(
    ("mode", "name", "shown"),
    [
        *(("1", "PNG", "L"), ("L", "PNG", "L"), ("LA", "PNG", "LA"), ("P", "PNG", "RGB")),
        *(("RGBA", "TIFF", "RGBA"), ("CMYK", "TIFF", "RGB"), ("P", "TIFF", "RGB")),
        *(("1", "TIFF", "L"), ("P", "GIF", "RGB"), ("RGBA", "TGA", "RGBA"), ("1", "PPM", "L")),
        *(("RGB", "BMP", "RGB"), ("RGBA", "JPEG2000", "RGBA"), ("RGB", "SGI", "RGB")),
        *(("RGB", "DDS", "RGB"), ("RGBA", "DDS", "RGBA"), ("RGB", "QOI", "RGB")),
    ],
)
def test_each_mode_is_read_as_it_is_shown(mode, name, shown, read):
    equal(read(saved(RGB, name, mode)).pixels, Image.fromarray(RGB).convert(mode).convert(shown))


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *(("RGB", name) for name in ("tiff_lzw", "packbits", "jpeg")),
        *(("YCbCr", "jpeg"), ("CMYK", "jpeg"), ("1", "group4"), ("YCbCr", "raw")),
    ],
)
def test_each_compression_of_tiff(mode, compression, read):
    pixels = read(saved(RGB, "TIFF", mode, compression=compression, tiffinfo={274: 3})).pixels
    expected = np.asarray(Image.fromarray(RGB).convert(mode).convert("L" if mode == "1" else "RGB"))
    assert np.abs(pixels[::-1, ::-1].astype(int) - expected).mean() < 2


def test_lab_is_converted(read):
    to_lab = ImageCms.buildTransform(*map(ImageCms.createProfile, ("sRGB", "LAB")), "RGB", "LAB")
    to_lab.apply(Image.fromarray(RGB // 2 + 64)).save(file := io.BytesIO(), "TIFF")
    pixels, profile = read(file.getvalue())
    assert np.abs(pixels - (RGB // 2 + 64.0)).mean() < 1
    assert profile == b""


# Orientation


def upright(pixels, orientation):
    image = Image.fromarray(pixels)
    image.getexif()[274] = orientation
    return np.asarray(ImageOps.exif_transpose(image))


def png_text(kind, key, text):
    return png(RGB, after=chunk(kind, key + b"\0" + text))


CONTAINERS = {
    "PNG": lambda n: png(RGB, before=chunk(b"eXIf", exif(n)[6:])),
    "PNG, at the end": lambda n: png(RGB, after=chunk(b"eXIf", exif(n))),
    "PNG, as text": lambda n: png_text(
        b"zTXt",
        b"Raw profile type exif",
        b"\0" + zlib.compress(b"\nexif\n 32\n" + exif(n).hex("\n", 9).encode()),
    ),
    "PNG, in XMP": lambda n: png_text(
        b"iTXt", b"XML:com.adobe.xmp", b'\0\0\0\0<a tiff:Orientation="%d"/>' % n
    ),
    "PNG, from ImageMagick": lambda n: png(RGB, before=chunk(b"orNT", bytes([n]))),
    "TIFF": lambda n: tiff(RGB, more={274: n}),
    "BigTIFF": lambda n: saved(RGB, "TIFF", tiffinfo={274: n}, big_tiff=True),
    "WebP": lambda n: saved(RGB, "WEBP", exif=exif(n), lossless=True),
    "JPEG": lambda n: saved(RGB, "JPEG", exif=exif(n)),
    "AVIF": lambda n: saved(RGB, "AVIF", exif=exif(n), speed=10, max_threads=1),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_orientation_is_honoured_by_both_readers(container, read):
    stored = read(CONTAINERS[container](1)).pixels
    assert np.abs(stored.astype(int) - RGB).mean() < 3
    for orientation in range(2, 9):
        content = CONTAINERS[container](orientation)
        equal(read(content).pixels, upright(stored, orientation))
    equal(read(content, images.read_image), upright(stored, 8))


def test_an_avif_is_cropped(read):
    # Flat grey, 32 x 32, made with `avifenc --crop 0,0,16,8`.
    content = base64.b64decode(
        "AAAAIGZ0eXBhdmlmAAAAAGF2aWZtaWYxbWlhZk1BMUEAAAEbbWV0YQAAAAAAAAAoaGRscgAAAAAAAAAAcGlj"
        "dAAAAAAAAAAAAAAAAGxpYmF2aWYAAAAADnBpdG0AAAAAAAEAAAAeaWxvYwAAAABEAAABAAEAAAABAAABQwAA"
        "ABcAAAAoaWluZgAAAAAAAQAAABppbmZlAgAAAAABAABhdjAxQ29sb3IAAAAAk2lwcnAAAABzaXBjbwAAABRp"
        "c3BlAAAAAAAAACAAAAAgAAAAEHBpeGkAAAAAAwgICAAAAAxhdjFDgSAAAAAAABNjb2xybmNseAABAA0ABoAA"
        "AAAoY2xhcAAAABAAAAABAAAACAAAAAH////4AAAAAf////QAAAABAAAAGGlwbWEAAAAAAAAAAQABBQECgwSF"
        "AAAAH21kYXQSAAoIOBE/9hAQ0GkyCRZABhhhhABEVg=="
    )
    assert read(content).pixels.shape == (8, 16, 3)
    with pytest.warns(UserWarning, match="crop that does not lie within"):
        assert read(content.replace(b"\xff\xf8", b"\xff\x08")).pixels.shape == (32, 32, 3)


# Depth, layout and transparency


def noise(bits, channels):
    samples = np.random.default_rng(bits).integers(0, 2**bits, (19, 21, channels), np.uint64)
    return samples, np.rint(samples / (2**bits - 1) * 255).astype(int)


@pytest.mark.usefixtures("any_depth")
@pytest.mark.parametrize("bits", [1, 2, 4, 8, 10, 12, 14, 16, 32])
def test_a_tiff_of_any_depth_is_the_same_in_every_layout(bits, read):
    for channels, order, planar, tiled in np.ndindex(4, 2, 2, 2):
        samples, expected = noise(bits, channels + 1)
        for predictor in (None, 2 if bits % 8 == 0 else 1):
            content = tiff(samples, bits, "<>"[order], planar, tiled, predictor)
            equal(np.atleast_3d(read(content).pixels), expected)


@pytest.mark.usefixtures("any_depth")
@pytest.mark.parametrize("bits", [16, 32, 64])
@pytest.mark.parametrize("predictor", [None, 3])
def test_a_tiff_of_floats_is_the_same_in_every_layout(bits, predictor, read):
    for order, planar, tiled in np.ndindex(2, 2, 2):
        equal(read(tiff(RGBA / 255, bits, "<>"[order], planar, tiled, predictor)).pixels, RGBA)


@pytest.mark.usefixtures("any_depth")
@pytest.mark.parametrize("bits", [1, 8, 16])
def test_a_tiff_whose_zero_is_white(bits, read):
    samples, expected = noise(bits, 1)
    equal(read(tiff(samples, bits, more={262: 0})).pixels, 255 - expected[..., 0])


def test_premultiplied_alpha_is_undone_and_other_channels_are_named(read):
    stored = np.dstack([RGB * (RGBA[..., 3:] / 255), RGBA[..., 3], GREY]).round().astype(np.uint8)
    with pytest.warns(UserWarning, match="5 channels"):
        pixels = read(tiff(stored, more={338: [1, 0]})).pixels
    np.testing.assert_allclose(pixels, RGBA.astype(int), atol=1)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bits_are_rounded_with_a_warning_only_if_eight_do_not_hold_them(channels, read):
    samples, expected = noise(16, channels)
    equal(np.atleast_3d(read(png(expected * 257, 16)).pixels), expected)
    with pytest.warns(UserWarning, match="more than 8 bits"):
        equal(np.atleast_3d(read(png(samples, 16)).pixels), expected)


@pytest.mark.usefixtures("any_depth")
@pytest.mark.parametrize("bits", [4, 10, 16])
def test_a_ppm_of_any_depth(bits, read):
    samples, expected = noise(bits, 3)
    stored = samples.astype(">u2" if bits > 8 else "u1").tobytes()
    equal(read(b"P6 21 19 %d\n" % (2**bits - 1) + stored).pixels, expected)


@pytest.mark.usefixtures("any_depth")
def test_white_stays_white_in_a_deep_jpeg_2000(read):
    # Red above white, 8 x 8, at 16 bits, made with ImageMagick.
    content = base64.b64decode(
        "/0//UQAvAAAAAAAIAAAACAAAAAAAAAAAAAAACAAAAAgAAAAAAAAAAAADDwEBDwEBDwEB/1IADAAAAAEBAwQE"
        "AAH/XAANQICIiJCIiJCIiJD/ZAAlAAFDcmVhdGVkIGJ5IE9wZW5KUEVHIHZlcnNpb24gMi41LjD/kAAKAAAA"
        "AABiAAH/k8D+QIAFaIDP/DAMAGsvp/4kBgMsj4Cn/iQGBZnbo/8GBIAGZaXBFBNYZbeAo/8GBAAD4PoBarDH"
        "n6P/BgQADHg7J/mOGpOAo/8GBAAPKEMupTB8oP/Z"
    )
    pixels = read(content).pixels
    assert (pixels[4:] == 255).all()
    assert np.abs(pixels[:4] - [200, 40, 40]).max() <= 1


@pytest.mark.usefixtures("any_depth")
@pytest.mark.parametrize(
    ("bits", "channels"), [(1, 1), (2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)]
)
def test_a_transparent_colour_becomes_alpha(bits, channels, read):
    # The deep samples differ from the key only in their low byte.
    samples = np.dstack([2**bits - 1 - COLUMNS % min(2**bits, 5)] * channels)
    key = chunk(b"tRNS", struct.pack(">H", 2**bits - 2) * channels)
    alpha = read(png(samples, bits, key)).pixels[..., -1]
    equal(alpha, 255 * (samples[..., 0] != 2**bits - 2))


@pytest.mark.parametrize("name", ["PNG", "GIF"])
def test_a_transparent_palette_entry_becomes_alpha(name, read):
    image = Image.fromarray(RGB).quantize(4)
    image.save(file := io.BytesIO(), name, transparency=2)
    equal(read(file.getvalue()).pixels[..., 3] == 0, np.equal(image, 2))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.uint16([0, 100, 200, 255]), [0, 0, 1, 1]),
        (np.float32([0, 0.2, 0.6, 1]), [0, 51, 153, 255]),
        (np.float32([0, 51, 153.2, 255]), [0, 51, 153, 255]),
        (np.int32([0, 257, 30_000, 65_535]), [0, 1, 117, 255]),
        (np.int32([-1000, 0, 1000, 4100]), [0, 50, 100, 255]),
        (np.float32([-1, -0.6, 0.2, 1]), [0, 51, 153, 255]),
        (np.float32([0, 200, 600, 1000]), [0, 51, 153, 255]),
    ],
)
def test_the_range_of_deep_grey_is_named(values, expected, read):
    with pytest.warns(UserWarning, match="is scaled to 0 to 255"):
        assert read(saved(values[None], "TIFF")).pixels.tolist() == [expected]


@pytest.mark.parametrize("white", [1, 255, 65535])
@pytest.mark.parametrize("outlier", [1.02, 1000, -0.02, -1000])
def test_one_outlier_does_not_change_the_range_of_floats(white, outlier, read):
    values = np.float32(GREY / 255 * white)
    values[-1, -1] = outlier * white
    with pytest.warns(UserWarning, match="clipped"):
        equal(read(saved(values, "TIFF")).pixels[:-1], GREY[:-1])


# Colour spaces


@pytest.mark.parametrize("name", ["PNG", "TIFF", "WEBP", "JPEG", "AVIF"])
def test_a_profile_is_kept(name, read):
    assert read(saved(RGB, name, icc_profile=SRGB)).profile == SRGB


def with_code_points(name, primaries, curve, pixels=RGB):
    if name == "PNG":
        return png(pixels, before=chunk(b"cICP", bytes([primaries, curve, 0, 1])))
    start, _, rest = saved(pixels, "AVIF", speed=10, max_threads=1).partition(b"nclx")
    return start + b"nclx" + struct.pack(">HH", primaries, curve) + rest[4:]


@pytest.mark.parametrize("name", ["PNG", "AVIF"])
@pytest.mark.parametrize(
    ("primaries", "curve", "colour", "in_srgb"),
    [
        # sRGB's red in Display P3 and in BT.2020, by their published matrices; then linear light.
        (12, 13, (234, 51, 35), (255, 0, 0)),
        (9, 13, (208, 75, 34), (255, 0, 0)),
        (1, 8, (55, 128, 255), (128, 188, 255)),
    ],
)
def test_code_points_become_a_profile(name, primaries, curve, colour, in_srgb, read):
    profile = io.BytesIO(read(with_code_points(name, primaries, curve)).profile)
    image = Image.new("RGB", (1, 1), colour)
    shown = ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"))
    np.testing.assert_allclose(shown.getpixel((0, 0)), in_srgb, atol=4)


@pytest.mark.parametrize("name", ["PNG", "AVIF"])
def test_code_points_that_no_profile_can_stand_for_are_named(name, read):
    assert read(with_code_points(name, 1, 13)).profile == b""
    for points, message in [((9, 16), "PQ"), ((9, 18), "HLG"), ((10, 17), "10 and 17")]:
        with pytest.warns(UserWarning, match=message):
            read(with_code_points(name, *points))


# Frames, and examples that must be kept exactly


@pytest.mark.parametrize("name", ["PNG", "TIFF", "WEBP", "GIF"])
def test_an_animation_gives_its_first_frame_or_is_refused_as_an_example(name, read):
    second = Image.fromarray(255 - GREY)
    content = saved(GREY, name, save_all=True, append_images=[second], lossless=True)
    with pytest.warns(UserWarning, match="2 frames"):
        equal(pictures.colours(read(content).pixels)[..., 0], GREY)
    with pytest.raises(ValueError, match="2 frames"):
        read(content, images.read_image)


def test_a_preview_is_no_frame_even_if_it_comes_first(read):
    preview, full = Image.fromarray(RGB[::2, ::2]), Image.fromarray(RGB)
    content = saved(RGB, "MPO", save_all=True, append_images=[preview])
    assert read(content, images.read_image).shape == RGB.shape
    preview.save(
        file := io.BytesIO(), "TIFF", save_all=True, append_images=[full], tiffinfo={254: 0}
    )
    is_page, is_preview = (struct.pack("<HHII", 254, 4, 1, flag) for flag in (0, 1))
    equal(read(file.getvalue().replace(is_page, is_preview, 1)).pixels, RGB)


@pytest.mark.parametrize("encode", [png, tiff])
@pytest.mark.parametrize("pixels", [GREY, RGB, np.dstack([RGB, 0 * GREY + 255])])
def test_a_deep_example_is_read_only_if_eight_bits_hold_it(encode, pixels, read):
    widened = pixels.astype(np.uint16) * 257
    equal(read(encode(widened, 16), images.read_image), RGB if pixels.ndim == 3 else GREY)
    widened[3, 3] ^= 1
    with pytest.raises(ValueError, match="picture must have 8 bits"):
        read(encode(widened, 16), images.read_image)
    with Image.open(io.BytesIO(png(widened, 16))) as image:
        assert read(png(widened, 16), lambda p: depth.loses_bits(p, image)) == (pixels.ndim == 3)


def test_a_transparent_example_is_refused(read):
    with pytest.raises(ValueError, match="picture must be opaque"):
        read(png(RGBA), images.read_image)


@pytest.mark.parametrize("name", ["PNG", "JPEG", "TIFF", "BMP"])
def test_pillows_own_limit_is_neither_obeyed_nor_changed(name, read, monkeypatch):
    content = saved(RGB, name, compression="tiff_lzw" if name == "TIFF" else None)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    convert, limits = pictures._as_picture, []
    monkeypatch.setattr(
        pictures, "_as_picture", lambda x: limits.append(Image.MAX_IMAGE_PIXELS) or convert(x)
    )
    assert (read(content).pixels.shape, limits) == (RGB.shape, [10])


@pytest.mark.usefixtures("any_depth")
def test_working_in_bands_and_batches_changes_nothing(read, monkeypatch):
    monkeypatch.setattr("keras_lattice_runtime.photo._formats.raster._SAMPLES_PER_BAND", 200)
    monkeypatch.setattr("keras_lattice_runtime.photo._formats.tiff_strips._BYTES_PER_BATCH", 1300)
    samples, expected = noise(16, 3)
    for content in (png(samples, 16), tiff(samples, 16), tiff(samples, 16, predictor=2)):
        equal(read(content).pixels, expected)
