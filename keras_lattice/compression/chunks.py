"""What one chunk holds: each example's choice of dither, its code, and perhaps its data."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from keras_lattice.compression.data_model import DataModel
from keras_lattice.compression.latent_model import LatentModel
from keras_lattice.lattices import NoiseKey
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt.coder import Coder, Decoder, Encoder, code_integers
from keras_lattice_runtime._klt.container import Chunk, Content, Header


class Examples(NamedTuple):
    """A chunk's content. `values` is `(n, size)` uint8, and empty unless the file is lossless."""

    streams: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    def checksum(self) -> int:
        """Returns the CRC-32 of the content."""
        parts = (self.streams.astype("<u2"), self.codes.astype("<i4"), self.values)
        return zlib.crc32(b"".join(part.tobytes() for part in parts))


class ChunkCodec(NamedTuple):
    """Codes the chunks of one file."""

    header: Header
    latent_model: LatentModel
    positions: tuple[int, ...]
    data_model: DataModel | None = None

    def key(self, start: int, streams: np.ndarray) -> NoiseKey:
        """Returns the dither's key for the examples from `start` on."""
        return NoiseKey.for_batch(self.header.seed, len(streams), start, streams)

    def encode(self, start: int, examples: Examples) -> Chunk:
        """Returns the chunk of the examples from `start` on."""
        encoder, count = Encoder(), len(examples.codes)
        self._code(encoder, start, count, *examples)
        return Chunk(start, start + count, examples.checksum(), encoder.finish())

    def decode(self, chunk: Chunk) -> Examples:
        """Returns a chunk's content, or raises if that is not what was written."""
        decoder = Decoder(chunk.payload)
        examples = self._code(decoder, chunk.start, chunk.stop - chunk.start)
        decoder.finish()
        if examples.checksum() != chunk.checksum:
            raise FormatError.mismatch()
        return examples

    def _code(
        self,
        coder: Coder,
        start: int,
        count: int,
        streams: np.ndarray | None = None,
        codes: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> Examples:
        effort = self.header.effort
        streams, _ = code_integers(
            coder, streams, count, (0, effort - 1), lambda _, k: (k + 1) / effort
        )
        dithers = self.latent_model.dither_passes(self.header.seed, start, streams, self.positions)
        codes, dither = self.latent_model.code_passes(coder, codes, dithers)
        codes = codes.reshape(count, *self.positions, self.latent_model.size)
        if self.data_model is None:
            return Examples(streams, codes, np.zeros((count, 0), np.uint8))
        latents = self.latent_model.latents(codes, dither)
        portable = self.header.content == Content.LOSSLESS
        size = math.prod(self.header.shape[1:])
        values = self.data_model.code(coder, values, latents, portable, size)
        return Examples(streams, codes, values)
