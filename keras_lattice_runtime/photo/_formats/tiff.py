"""TIFF: which page to read, and what its samples mean."""

import contextlib
import re
import struct
from typing import IO

import numpy as np
from PIL.ExifTags import Base as Tag

from keras_lattice_runtime.photo._formats import raster, tiff_strips
from keras_lattice_runtime.photo._formats.raster import Raster
from keras_lattice_runtime.photo._formats.tags import Directory

SIGNATURE = re.compile(rb"II[*+]\0|MM\0[*+]")

# Values of PhotometricInterpretation.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_SENSOR_DATA = (32803, 34892)
_SPACES = {
    **dict.fromkeys((_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE), "GRAY"),
    _RGB: "RGB",
    _CMYK: "CMYK",
    _LAB: "Lab",
}
# Values of ExtraSamples. Corel Draw writes 999.
_PREMULTIPLIED, _ALPHAS = 1, (1, 2, 999)
# The bits of NewSubfileType that mark a preview or a mask.
_NOT_A_PAGE = 0b101
_MAX_DIRECTORIES = 10_000


def decode(file: IO[bytes]) -> Raster:
    """Decodes the first page of a TIFF that is not a preview."""
    directories = _directories(file)
    is_canon_raw = directories[0].read(8, 3) == b"CR\2"
    if is_canon_raw or any(map(_is_raw, directories)):
        raise ValueError(raster.RAW_REFUSAL)
    pages = [d for d in directories if not d.first(Tag.NewSubfileType) & _NOT_A_PAGE]
    page = (pages or directories)[0]
    raster.check_size(page.first(Tag.ImageLength), page.first(Tag.ImageWidth))

    is_colour = page.first(Tag.SamplesPerPixel, 1) >= 3
    photometric = page.first(Tag.PhotometricInterpretation, _RGB if is_colour else _BLACK_IS_ZERO)
    if photometric not in (*_SPACES, _YCBCR):
        raise ValueError(f"Pillow cannot decode TIFF's colour model number {photometric}")
    if photometric != _YCBCR and tiff_strips.holds_plain_samples(page):
        result = _interpret(page, photometric)
        result.orientation = tiff_strips.orientation(page)
    else:
        result = tiff_strips.decode_with_libtiff(page)
    result.profile = page.values(Tag.InterColorProfile).tobytes()
    result.frames = max(len(pages), 1)
    return result


def _directories(file: IO[bytes]) -> list[Directory]:
    """Returns the directories that describe a picture. Damage after the first is passed over."""
    found, seen = [Directory(file)], {0}
    for directory in found:
        for offset in [directory.next, *directory.values(Tag.SubIFDs)[:16].tolist()]:
            if offset not in seen and len(seen) < _MAX_DIRECTORIES:
                seen.add(offset)
                with contextlib.suppress(struct.error):
                    if Tag.ImageWidth in (following := Directory(file, offset)):
                        found.append(following)
    return found


def _is_raw(directory: Directory) -> bool:
    photometric = directory.first(Tag.PhotometricInterpretation)
    return Tag.DNGVersion in directory or photometric in _SENSOR_DATA


def _interpret(page: Directory, photometric: int) -> Raster:
    space = _SPACES[photometric]
    colours, channels = raster.COLOUR_CHANNELS[space], page.first(Tag.SamplesPerPixel, 1)
    if channels < colours or (space == "CMYK" and page.first(Tag.InkSet, 1) != 1):
        raise ValueError(f"its {channels} channels are not those of {space}")
    # Some writers do not declare their alpha.
    extras = page.values(Tag.ExtraSamples).tolist() or [2] * (channels == colours + 1)
    alphas = [i for i, kind in enumerate(extras[: channels - colours]) if kind in _ALPHAS][:1]
    kept = [*range(colours), *(colours + i for i in alphas)]
    samples = tiff_strips.read_samples(page, kept)

    bits = page.first(Tag.BitsPerSample, 1)
    # Unsigned samples span their bits, except that programs often keep small numbers in 32.
    has_range = samples.dtype.kind == "u" and (bits < 32 or samples.max() >= 2**24)
    result = Raster(samples, space, 2**bits - 1 if has_range else None)
    result.is_inverted = photometric == _WHITE_IS_ZERO
    result.is_premultiplied = any(extras[i] == _PREMULTIPLIED for i in alphas)
    if len(kept) < channels:
        result.notes.append(f"has {channels} channels. Only colour and alpha are kept.")
    if photometric == _PALETTE:
        return _through_palette(result, page.values(Tag.ColorMap), bits)
    return result


def _through_palette(indices: Raster, palette: np.ndarray, bits: int) -> Raster:
    if len(palette) != 3 * 2**bits or indices.white is None:
        raise ValueError("its palette is damaged")
    # Entries should have 16 bits, but old programs wrote 8.
    colours = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8).reshape(3, -1).T
    samples = colours[indices.samples[..., 0]]
    if indices.samples.shape[2] > 1:
        alpha = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)[indices.samples[..., 1]]
        samples = np.dstack([samples, alpha])
    return Raster(samples, "RGB", notes=indices.notes)
