"""Damaged metadata costs no pixels, and damaged pixels are refused with the cause."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest

from keras_lattice_runtime.photo import _pictures as pictures
from tests.runtime.picture_files import (
    GREY,
    RGB,
    RGBA,
    SRGB,
    chunk,
    exif,
    png,
    profile_of,
    saved,
    tiff,
)

equal = np.testing.assert_array_equal
JPEG = saved(RGB, "JPEG", quality=95)
JPEGS = {
    "baseline": JPEG,
    "progressive": saved(RGB, "JPEG", progressive=True),
    "restarts": saved(RGB, "JPEG", restart_marker_blocks=1),
    "grey": saved(GREY, "JPEG"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="picture"):
        (tmp_path / name).write_bytes(content)
        return pictures.read(tmp_path / name)

    return read


def with_segment(code, body):
    return JPEG[:2] + struct.pack(">BBH", 0xFF, code, len(body) + 2) + body + JPEG[2:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "odd", [{282: (10, 1, 2**30)}, {282: (2, 3, 0x3237)}, {34853: (4, 1, 9)}, {34665: (99, 9, 9)}]
)
def test_an_odd_tag_costs_neither_the_pixels_nor_the_orientation(odd, read):
    equal(read(with_segment(0xE1, exif(6, odd))).pixels, np.rot90(read(JPEG).pixels, -1))
    equal(read(tiff(RGB, more={274: 6, **odd})).pixels, np.rot90(RGB, -1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["JPEG", "PNG", "WEBP", "AVIF"])
def test_unreadable_exif_is_ignored(name, read):
    content = saved(RGB, name, exif=exif(1, {271: (2, 2, 65)}), speed=10, max_threads=1)
    start = content.index(b"*\0\x08\0" if b"II*\0" in content else b"\0*\0\0") - 2
    for junk in (b"not EXIF", b"II*\0\xff\xff\xff\xff"):
        damaged = content[:start] + junk + content[start + 8 :]
        damaged = png(RGB, before=chunk(b"eXIf", junk)) if name == "PNG" else damaged
        equal(read(damaged).pixels, read(content).pixels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "extra",
    [
        chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(2_000_000))),
        chunk(b"tEXt", b"Comment\0text")[:-1] + b"?",
        chunk(b"pHYs", b"cut"),
        chunk(b"acTL", b""),
    ],
    ids=["large text", "bad checksum", "cut", "empty"],
)
def test_a_large_or_damaged_chunk_is_ignored(extra, read):
    equal(read(png(RGB, before=extra, after=extra)).pixels, RGB)


def test_damage_after_the_pixels_is_ignored(read):
    equal(read(png(RGB, after=chunk(b"tEXt", bytes(99)))[:-40]).pixels, RGB)
    equal(read(saved(RGB, "WEBP", lossless=True, xmp=bytes(99))[:-40]).pixels, RGB)
    equal(read(tiff(RGB)[:-4] + b"\xff" * 4).pixels, RGB)


@pytest.mark.parametrize(
    "content",
    [
        png(RGB, before=chunk(b"iCCP", b"name\0\0not deflated")),
        png(RGB, before=chunk(b"iCCP", b"name\0\0" + zlib.compress(bytes(2**24 + 9), 1))),
        with_segment(0xE2, b"ICC_PROFILE\0\1\2" + SRGB),
        saved(RGB, "TIFF", "CMYK", icc_profile=profile_of(b"CMYK")[:200]),
    ],
    ids=["damaged", "too large", "half there", "CMYK"],
)
def test_an_unusable_profile_is_left_out_with_a_warning(content, read):
    with pytest.warns(UserWarning, match="colour profile"):
        pixels, profile = read(content)
    assert np.abs(pixels.astype(int) - RGB).mean() < 2
    assert profile == b""


@pytest.mark.parametrize("kind", JPEGS)
@pytest.mark.parametrize(
    "trailer", [b"", bytes(999), np.random.default_rng(0).bytes(5000)], ids=len
)
def test_a_whole_jpeg_needs_no_end_marker(kind, trailer, read):
    with pytest.warns(UserWarning, match="end marker"):
        pixels = read(JPEGS[kind][:-2] + trailer).pixels
    equal(pixels, read(JPEGS[kind]).pixels)


@pytest.mark.parametrize("kind", JPEGS)
def test_a_jpeg_that_is_cut_anywhere_is_refused(kind, read):
    content = JPEGS[kind]
    for end in range(content.index(b"\xff\xda"), len(content) - 12, 5):
        for ending in (b"", bytes(999)):
            with pytest.raises(ValueError, match="cut short"):
                read(content[:end] + ending)


def jpeg_claiming(side):
    start = JPEG.index(b"\xff\xc0") + 5
    return JPEG[:start] + struct.pack(">HH", side, side) + JPEG[start + 4 :]


FALSE_HEADERS = {
    "PNG": lambda side: png(RGB, size=(side, 40 if side < 99 else side)),
    "JPEG": jpeg_claiming,
    "TIFF": lambda side: tiff(RGB, more={256: side, 257: side, 278: side}),
    "PPM": lambda side: b"P6 %d %d 999\n" % (side, side) + bytes(99),
}


@pytest.mark.parametrize("name", FALSE_HEADERS)
@pytest.mark.parametrize(
    ("side", "message"),
    [(60, "too little data"), (15_000, "too little data"), (16_000, "250 mega")],
)
def test_a_false_size_is_refused_in_little_memory(name, side, message, read):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(FALSE_HEADERS[name](side))
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (tiff(GREY, more={254: 1, 50706: 1}), "a.tif", "raw file"),
        (tiff(GREY, more={262: 32803}), "a.tif", "raw file"),
        (tiff(GREY), "a.NEF", "raw file"),
        (tiff(GREY, more={259: 50002}), "a.tif", "compression number 50002"),
        (tiff(np.float32([[np.nan]]), 32), "a.tif", "finite"),
        (JPEG.replace(b"\xff\xc0\0\x11\x08", b"\xff\xc1\0\x11\x0c"), "a.jpg", "12 bits"),
        (b"\0\0\0\x18ftypheic" + bytes(99), "a.jpg", "HEIC"),
        (struct.pack(">8I", 0x59A66A95, 4, 1, 32, 16, 1, 0, 0) + bytes(16), "a.ras", "misreads"),
        (png(RGB)[:-30], "a.png", "cut short"),
        (b"no picture", "a.png", "no picture format"),
        (b"", "a.png", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(content, name, cause, read):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read(content, name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF", "JPEG2000"])
def test_random_damage_gives_a_picture_or_a_value_error(name, read):
    rng, refusals = np.random.default_rng(0), 0
    content = saved(RGB if name == "JPEG" else RGBA, name, icc_profile=SRGB[:132], exif=exif(6))
    for _ in range(100):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(min(len(content), 400), size=2)] = rng.integers(256, size=2)
        try:
            assert read(damaged.tobytes()).pixels.dtype == np.uint8
        except ValueError:
            refusals += 1
    assert 0 < refusals < 100
