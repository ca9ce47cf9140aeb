"""Colour spaces. A picture keeps its samples, and an ICC profile says what they stand for."""

import io
import struct

import numpy as np
from PIL import Image

from keras_lattice_runtime.photo._formats import raster
from keras_lattice_runtime.photo._formats.raster import Raster

# AVIF and PNG may name a colour space by two code points, which ITU-T H.273 defines.
# The first picks the primaries: the chromaticities (x, y) of red, green, blue and white.
_D65 = (0.3127, 0.3290)
_P3 = ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060))
_PRIMARIES = {
    1: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060), _D65),  # sRGB and BT.709
    5: ((0.640, 0.330), (0.290, 0.600), (0.150, 0.060), _D65),  # PAL
    6: ((0.630, 0.340), (0.310, 0.595), (0.155, 0.070), _D65),  # NTSC
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), _D65),  # BT.2020
    11: (*_P3, (0.314, 0.351)),  # DCI P3
    12: (*_P3, _D65),  # Display P3
}
# The second picks the curve from samples to light, here as the numbers (g, a, b, c, d) of ICC's
# form: (a x + b) ** g from d on, and c x below d. Browsers show the curves of video as sRGB's.
_SRGB_CURVE = (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
_CURVES = {
    **dict.fromkeys((1, 2, 6, 13, 14, 15), _SRGB_CURVE),
    **{point: (gamma, 1, 0, 0, 0) for point, gamma in ((4, 2.2), (5, 2.8), (8, 1.0))},
}
_UNSPECIFIED = (0, 2)
_HIGH_DYNAMIC_RANGE = {16: "PQ", 18: "HLG"}
# A profile gives its colours under this white, to which Bradford's matrix of cones adapts them.
_D50 = np.array([0.9642, 1.0, 0.8249])
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)
_HEADER_BYTES = 128


def space_of(profile: bytes) -> str:
    """Returns the kind of samples that a profile describes, such as `"RGB"` or `"GRAY"`."""
    return profile[16:20].decode("latin-1").strip()


def as_grey_or_rgb(samples: np.ndarray, stored: Raster) -> tuple[np.ndarray, bytes, list[str]]:
    """Returns 8-bit samples as grey or RGB, with their profile and notes for the user."""
    if stored.space in ("CMYK", "Lab"):
        converted, notes = _to_srgb(samples, stored.space, stored.profile)
        return converted, b"", notes
    profile, notes = stored.profile, []
    if len(profile) > raster.MAX_PROFILE_BYTES:
        profile, notes = b"", ["has a colour profile of more than 16 MB, which is left out."]
    elif space_of(profile) in ("CMYK", "Lab"):
        profile = b""
    primaries, curve = stored.code_points or (1, 13)
    primaries = 1 if primaries in _UNSPECIFIED or stored.space == "GRAY" else primaries
    curve = 13 if curve in _UNSPECIFIED else curve
    if curve in _HIGH_DYNAMIC_RANGE:
        notes.append(
            f"has high dynamic range ({_HIGH_DYNAMIC_RANGE[curve]}). Its samples are kept, but not "
            "that colour space, so it will look flat. Tone-map it first."
        )
    elif not profile and (primaries not in _PRIMARIES or curve not in _CURVES):
        notes.append(f"has a colour space that is lost: code points {primaries} and {curve}.")
    elif not profile and (primaries, _CURVES[curve]) != (1, _SRGB_CURVE):
        profile = _build_profile(stored.space, primaries, curve)
    return samples, profile, notes


def _to_srgb(samples: np.ndarray, space: str, profile: bytes) -> tuple[np.ndarray, list[str]]:
    from PIL import ImageCms

    mode, colours = space.upper(), raster.COLOUR_CHANNELS[space]
    transform, notes = None, []
    if space == "Lab" or profile:
        source = ImageCms.createProfile("LAB") if space == "Lab" else io.BytesIO(profile)
        try:
            transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
        except ImageCms.PyCMSError:
            notes.append("has a colour profile that cannot be used, so its colours may be off.")
    height, width, channels = samples.shape
    result = np.empty((height, width, 3 + channels - colours), np.uint8)
    result[..., 3:] = samples[..., colours:]
    for rows in raster.bands(height, width * channels):
        band = samples[rows, :, :colours]
        image = Image.frombytes(mode, (width, len(band)), band.tobytes())
        result[rows, :, :3] = transform.apply(image) if transform else image.convert("RGB")
    return result, notes


def _build_profile(space: str, primaries: int, curve: int) -> bytes:
    """Returns an ICC profile, of version 4, for a colour space that code points name."""
    x, y = np.transpose(_PRIMARIES[primaries])
    colours = np.stack([x, y, 1 - x - y]) / y
    to_xyz = colours[:, :3] * np.linalg.solve(colours[:, :3], colours[:, 3])
    gains = (_BRADFORD @ _D50) / (_BRADFORD @ colours[:, 3])
    adaptation = np.linalg.solve(_BRADFORD, gains[:, None] * _BRADFORD)

    tone = b"para" + struct.pack(">4xH2x", 3) + _fixed_point(_CURVES[curve])
    entries = {
        b"desc": _text(f"H.273 primaries {primaries}, transfer {curve}"),
        b"cprt": _text("No copyright"),
        b"wtpt": b"XYZ \0\0\0\0" + _fixed_point(_D50),
        b"chad": b"sf32\0\0\0\0" + _fixed_point(adaptation),
    }
    if space == "GRAY":
        entries[b"kTRC"] = tone
    else:
        for channel, column in zip((b"r", b"g", b"b"), (adaptation @ to_xyz).T, strict=True):
            entries[channel + b"XYZ"] = b"XYZ \0\0\0\0" + _fixed_point(column)
            entries[channel + b"TRC"] = tone

    table, content = struct.pack(">I", len(entries)), b""
    start = _HEADER_BYTES + 4 + 12 * len(entries)
    for name, entry in entries.items():
        table += struct.pack(">4sII", name, start + len(content), len(entry))
        content += entry + bytes(-len(entry) % 4)
    # Its size, version, class, spaces, a date and the signature. The date is fixed, so that the
    # same picture always gives the same bytes.
    fields = (start + len(content), 4, b"mntr", space.ljust(4).encode(), b"XYZ ", 2000, 1, 1)
    header = struct.pack(">I4xB3x4s4s4s3H6x4s28x", *fields, b"acsp") + _fixed_point(_D50)
    return header.ljust(_HEADER_BYTES, b"\0") + table + content


def _fixed_point(values: object) -> bytes:
    return np.rint(np.asarray(values) * 2**16).astype(">i4").tobytes()


def _text(text: str) -> bytes:
    encoded = text.encode("utf-16-be")
    return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", len(encoded), 28) + encoded
