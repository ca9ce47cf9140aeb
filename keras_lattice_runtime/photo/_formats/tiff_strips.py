"""The samples of a TIFF page, at any depth and in any layout.

A page is stored in pieces, which are strips of rows or rectangular tiles. Each piece holds all the
channels, or in a planar file one of them. Pillow understands only some of these layouts, and
misreads others. So it is shown the pieces as the strips of an 8-bit grey picture, which makes it
decompress them and no more. NumPy then unpacks the bytes.
"""

import io
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.ExifTags import Base as Tag

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.raster import Raster
from keras_lattice_runtime.photo._formats.tags import BYTE, LONG, RATIONAL, SHORT, Directory

_NONE, _LZW, _OLD_JPEG, _DEFLATE, _PACKBITS = 1, 5, 6, 8, 32773
_OLD_DEFLATE, _LZMA, _ZSTD = 32946, 34925, 50000
# The compressions that work on plain bytes, and the most by which each can shrink them.
_RATIOS = {
    **dict.fromkeys((_DEFLATE, _OLD_DEFLATE), raster.DEFLATE_RATIO),
    **{_NONE: 1, _PACKBITS: 64, _LZW: 2**12, _LZMA: 2**13, _ZSTD: 2**16},
}
# Values of Predictor: each sample, or each byte of a float, is stored as a difference.
_SAMPLE_DIFFERENCES, _BYTE_DIFFERENCES = 2, 3
_KINDS = {1: "u", 2: "i", 3: "f", 4: "u"}
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_BYTES_PER_BATCH = 2**24
# The tags that libtiff needs to decode pixels by itself, and their types.
_PIXEL_TAGS = {
    **dict.fromkeys((Tag.ImageWidth, Tag.ImageLength, Tag.RowsPerStrip), LONG),
    **dict.fromkeys((Tag.TileWidth, Tag.TileLength, Tag.T4Options, Tag.T6Options), LONG),
    **dict.fromkeys((Tag.BitsPerSample, Tag.Compression, Tag.PhotometricInterpretation), SHORT),
    **dict.fromkeys((Tag.FillOrder, Tag.SamplesPerPixel, Tag.PlanarConfiguration), SHORT),
    **dict.fromkeys((Tag.Predictor, Tag.ColorMap, Tag.ExtraSamples, Tag.YCbCrSubSampling), SHORT),
    **dict.fromkeys((Tag.YCbCrCoefficients, Tag.ReferenceBlackWhite), RATIONAL),
    Tag.JPEGTables: BYTE,
}
_Tags = dict[int, tuple[int, object]]


class _Layout:
    """How a page is cut into pieces, and where in the file they lie."""

    def __init__(self, page: Directory) -> None:
        self.height, self.width = page.first(Tag.ImageLength), page.first(Tag.ImageWidth)
        self.compression = page.first(Tag.Compression, _NONE)
        self.is_tiled = Tag.TileWidth in page
        rows_per_strip = min(page.first(Tag.RowsPerStrip) or self.height, self.height)
        self.piece_height = page.first(Tag.TileLength) if self.is_tiled else rows_per_strip
        self.piece_width = page.first(Tag.TileWidth) if self.is_tiled else self.width
        raster.check_size(self.piece_height, self.piece_width)
        self.across = -(-self.width // self.piece_width)
        self.per_plane = self.across * -(-self.height // self.piece_height)

        channels = page.first(Tag.SamplesPerPixel, 1)
        self.is_planar = page.first(Tag.PlanarConfiguration, 1) == 2
        self.planes, self.piece_channels = (channels, 1) if self.is_planar else (1, channels)
        self.bits = page.first(Tag.BitsPerSample, 1)
        self.row_bytes = -(-self.piece_width * self.piece_channels * self.bits // 8)

        self.offsets = page.values(Tag.TileOffsets if Tag.TileOffsets in page else Tag.StripOffsets)
        sizes = page.values(Tag.TileByteCounts if Tag.TileOffsets in page else Tag.StripByteCounts)
        # Some writers leave out the size of a file's only strip.
        self.sizes = sizes.tolist() or [page.file_size]
        ratio = _RATIOS.get(self.compression)
        # A third, since YCbCr may store hardly more than one of its three channels.
        least_bytes = self.height * self.across * self.row_bytes * self.planes // 3
        if len(self.offsets) < self.per_plane * self.planes or (
            ratio and least_bytes > ratio * page.file_size
        ):
            raise raster.too_little_data(self.height, self.width)

    def corner(self, piece: int) -> tuple[int, int]:
        """Returns the top row and the left column of a piece."""
        row, column = divmod(piece % self.per_plane, self.across)
        return row * self.piece_height, column * self.piece_width

    def rows(self, piece: int) -> int:
        """Counts the rows that a piece stores. Tiles are padded, but the last strip is not."""
        remaining = self.height - self.corner(piece)[0]
        return self.piece_height if self.is_tiled else min(self.piece_height, remaining)


def holds_plain_samples(page: Directory) -> bool:
    """Tells whether a page's pieces decompress to plain bytes, which is not so for JPEG or fax."""
    return page.first(Tag.Compression, _NONE) in _RATIOS


def read_samples(page: Directory, channels: list[int]) -> np.ndarray:
    """Returns those channels of a page that `holds_plain_samples`, in their stored type."""
    layout, dtype = _Layout(page), _sample_type(page)
    predictor = 1 if layout.compression in (_NONE, _PACKBITS) else page.first(Tag.Predictor, 1)
    samples = np.empty((layout.height, layout.width, len(channels)), dtype.newbyteorder("="))
    for index, plane in enumerate(channels if layout.is_planar else [0]):
        target = samples[..., index : index + 1] if layout.is_planar else samples
        wanted = [0] if layout.is_planar else channels
        for piece, stored in _pieces(page, layout, plane):
            top, left = layout.corner(piece)
            area = target[top : top + len(stored), left : left + layout.piece_width]
            for rows in raster.bands(len(area), layout.row_bytes):
                values = _unpack(stored[rows], layout, dtype, predictor)
                area[rows] = values[:, : area.shape[1], wanted]
    return samples


def decode_with_libtiff(page: Directory) -> Raster:
    """Decodes a page whose compression or colour model only libtiff knows."""
    layout = _Layout(page)
    if layout.compression not in TiffImagePlugin.COMPRESSION_INFO or layout.bits > 8:
        raise ValueError(
            f"Pillow cannot decode TIFF's compression number {layout.compression} with this "
            f"colour model at {layout.bits} bits a channel"
        )
    if layout.compression == _OLD_JPEG:
        # Its tags point all over the file, so Pillow gets that as it is, and turns it upright.
        whole = io.BytesIO(page.read(0, page.file_size))
        return raster.from_pillow(TiffImagePlugin.TiffImageFile(whole))
    described: _Tags = {t: (kind, page.values(t)) for t, kind in _PIXEL_TAGS.items() if t in page}
    pieces = _read(page, layout, range(layout.per_plane * layout.planes))
    if layout.compression == _NONE:
        # Pillow hands only compressed files to libtiff, and its own reader misreads YCbCr.
        pieces = [zlib.compress(piece, 0) for piece in pieces]
        described |= {Tag.Compression: (SHORT, _DEFLATE), Tag.Predictor: (SHORT, 1)}
    result = raster.from_pillow(_open(described, pieces))
    result.orientation = orientation(page)
    return result


def orientation(page: Directory) -> int:
    """Returns how to turn a page's samples upright."""
    return tags.orientation(page, page.values(Tag.XMLPacket).tobytes())


def _sample_type(page: Directory) -> np.dtype:
    bits, kind = page.first(Tag.BitsPerSample, 1), _KINDS.get(page.first(Tag.SampleFormat, 1))
    depths = page.values(Tag.BitsPerSample)[: page.first(Tag.SamplesPerPixel, 1)].tolist()
    allowed = {"u": (*range(1, 33), 64), "i": (8, 16, 32, 64), "f": (16, 32, 64), None: ()}[kind]
    if len(set(depths)) > 1 or bits not in allowed:
        raise ValueError(f"its samples, of {depths} bits, are of no usual type of number")
    return np.dtype(f"{page.order}{kind}{next(n for n in (1, 2, 4, 8) if 8 * n >= bits)}")


def _read(page: Directory, layout: _Layout, pieces: Sequence[int]) -> list[bytes]:
    if max(pieces) >= len(layout.sizes) or sum(layout.sizes[i] for i in pieces) > 2**32:
        raise raster.too_little_data(layout.height, layout.width)
    return [page.read(int(layout.offsets[i]), layout.sizes[i]) for i in pieces]


def _pieces(page: Directory, layout: _Layout, plane: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yields the number of each piece of a plane, and its rows of decompressed bytes."""
    numbers = range(plane * layout.per_plane, (plane + 1) * layout.per_plane)
    step = max(_BYTES_PER_BATCH // (layout.piece_height * layout.row_bytes), 1)
    for batch in (numbers[i : i + step] for i in range(0, len(numbers), step)):
        rows = _decompress(page, layout, batch)
        for i, piece in enumerate(batch):
            yield piece, rows[i * layout.piece_height : (i + 1) * layout.piece_height]


def _decompress(page: Directory, layout: _Layout, batch: range) -> np.ndarray:
    height = sum(map(layout.rows, batch))
    is_reversed = page.first(Tag.FillOrder, 1) == 2
    if layout.compression == _NONE:
        sizes = (layout.rows(i) * layout.row_bytes for i in batch)
        data = b"".join(map(page.read, layout.offsets[batch].tolist(), sizes))
        if len(data) < height * layout.row_bytes:
            raise raster.too_little_data(layout.height, layout.width)
        data = data.translate(_REVERSED_BITS) if is_reversed else data
        return np.frombuffer(data, np.uint8).reshape(height, -1)
    as_grey: _Tags = {
        Tag.ImageWidth: (LONG, layout.row_bytes),
        Tag.ImageLength: (LONG, height),
        Tag.RowsPerStrip: (LONG, layout.piece_height),
        Tag.BitsPerSample: (SHORT, 8),
        Tag.PhotometricInterpretation: (SHORT, 1),
        Tag.Compression: (SHORT, layout.compression),
        Tag.FillOrder: (SHORT, 2 if is_reversed else 1),
    }
    return raster.as_array(_open(as_grey, _read(page, layout, batch)))[..., 0]


def _open(described: _Tags, pieces: list[bytes]) -> Image.Image:
    """Decodes a new TIFF of just these tags and pieces."""
    sizes = [len(piece) for piece in pieces]
    offsets = np.cumsum([8, *sizes[:-1]])
    if Tag.TileWidth in described:
        described |= {Tag.TileOffsets: (LONG, offsets), Tag.TileByteCounts: (LONG, sizes)}
    else:
        described |= {Tag.StripOffsets: (LONG, offsets), Tag.StripByteCounts: (LONG, sizes)}
    image = TiffImagePlugin.TiffImageFile(io.BytesIO(tags.pack_tiff(described, b"".join(pieces))))
    # Pillow applies its process-wide limit on sizes only where it has to allocate the picture.
    image.im = Image.new(image.mode, image.size, None).im
    try:
        image.load()
    except OSError as error:
        raise ValueError(f"its compressed pixels are damaged or cut short ({error})") from error
    return image


def _unpack(rows: np.ndarray, layout: _Layout, dtype: np.dtype, predictor: int) -> np.ndarray:
    """Turns rows of bytes into `(rows, columns, channels)` samples."""
    shape = (len(rows), layout.piece_width, layout.piece_channels)
    if predictor == _BYTE_DIFFERENCES:
        # A row holds the highest byte of every float, then the second byte of each, and so on.
        summed = rows.reshape(len(rows), -1, shape[2]).cumsum(1, np.uint8)
        floats = summed.reshape(len(rows), dtype.itemsize, -1).swapaxes(1, 2)
        return np.ascontiguousarray(floats).view(dtype.newbyteorder(">")).reshape(shape)
    if layout.bits == 8 * dtype.itemsize:
        values = rows.view(f"{dtype.byteorder}u{dtype.itemsize}").reshape(shape)
        if predictor == _SAMPLE_DIFFERENCES:
            values = values.cumsum(1, f"u{dtype.itemsize}")
        return values.view(dtype.newbyteorder(values.dtype.byteorder))
    if layout.bits == 24 and dtype == np.dtype("<u4"):
        rows = rows.reshape(len(rows), -1, 3)[..., ::-1].reshape(len(rows), -1)
    bits = np.unpackbits(rows, 1, shape[1] * shape[2] * layout.bits).reshape(*shape, layout.bits)
    return bits @ (2 ** np.arange(layout.bits)[::-1]).astype(dtype.newbyteorder("="))
