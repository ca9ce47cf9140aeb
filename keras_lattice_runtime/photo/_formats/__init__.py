"""Decoders for picture files. Each returns a `Raster`: the stored samples and their meaning.

Pillow does all decompression. The modules here parse the containers around the compressed data,
for two reasons. Pillow gives up on good pixels when the metadata beside them is damaged or large,
and it ignores or misapplies some of what a container says, such as a crop or a bit depth.
"""

import io
from pathlib import Path
from typing import IO

from keras_lattice_runtime.photo._formats import avif, jpeg, jpeg2000, others, png, tiff, webp
from keras_lattice_runtime.photo._formats.raster import RAW_REFUSAL, Raster

RAW_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc"),
    *(".mef", ".mos", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".sr2", ".srw"),
}
_SIGNATURE_BYTES = 64


def decode(path: Path) -> Raster:
    """Decodes the first picture in a file, whose format is told by its content."""
    with path.open("rb") as opened:
        file: IO[bytes] = opened if opened.seekable() else io.BytesIO(opened.read())
        start = file.read(_SIGNATURE_BYTES)
        if not start:
            raise ValueError("the file is empty")
        # Most raw files pass for a TIFF, whose first picture is then only a preview.
        if path.suffix.lower() in RAW_SUFFIXES:
            raise ValueError(RAW_REFUSAL)
        file.seek(0)
        for module in (png, jpeg, tiff, webp, avif, jpeg2000):
            if module.SIGNATURE.match(start):
                return module.decode(file)
        return others.decode(file)
