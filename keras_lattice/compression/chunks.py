"""What one chunk holds: each example's choice of dither, its code, and perhaps its data."""

import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_lattice.compression.data_model import DataModel
from keras_lattice.compression.latent_model import LatentModel
from keras_lattice.lattices import NoiseKey
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt.coder import Coder, Decoder, Encoder, code_integers
from keras_lattice_runtime._klt.container import Chunk, Content, Header


class Examples(NamedTuple):
    """A chunk's content. `values` is `(n, size)`, and empty unless the file is lossless."""

    streams: np.ndarray
    codes: np.ndarray
    values: np.ndarray

    def checksum(self, condition: np.ndarray | None = None) -> int:
        """Returns the CRC-32 of the content, and then of any condition."""
        parts = [self.streams.astype("<u2"), self.codes.astype("<i4"), self.values]
        parts += [] if condition is None else [condition.astype("<f4")]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))


class ChunkCodec(NamedTuple):
    """Codes the chunks of one file. `decoder_inputs` joins latents and their condition."""

    header: Header
    latent_model: LatentModel
    positions: tuple[int, ...]
    data_model: DataModel | None = None
    decoder_inputs: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def key(self, start: int, streams: np.ndarray) -> NoiseKey:
        """Returns the dither's key for the examples from `start` on."""
        return NoiseKey.for_batch(self.header.seed, len(streams), start, streams)

    def encode(self, start: int, examples: Examples, condition: np.ndarray | None = None) -> Chunk:
        """Returns the chunk of the examples from `start` on."""
        encoder, count = Encoder(), len(examples.codes)
        self._code(encoder, start, count, condition, *examples)
        return Chunk(start, start + count, examples.checksum(condition), encoder.finish())

    def decode(self, chunk: Chunk, condition: np.ndarray | None = None) -> Examples:
        """Returns a chunk's content, or raises if that is not what was written."""
        decoder = Decoder(chunk.payload)
        try:
            examples = self._code(decoder, chunk.start, chunk.stop - chunk.start, condition)
            decoder.finish()
            if examples.checksum(condition) != chunk.checksum:
                raise FormatError.mismatch()
        except FormatError as error:
            if condition is None:
                raise
            raise FormatError(
                f"The `condition` of examples {chunk.start} to {chunk.stop - 1} seems not to be "
                f"the one that they were compressed with. {error}"
            ) from None
        return examples

    def _code(
        self,
        coder: Coder,
        start: int,
        count: int,
        condition: np.ndarray | None,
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
        if condition is not None and self.decoder_inputs:
            latents = self.decoder_inputs(latents, condition.astype(np.float64))
        portable = self.header.content == Content.LOSSLESS
        size = math.prod(self.header.shape[1:])
        values = self.data_model.code(coder, values, latents, portable, size)
        return Examples(streams, codes, values)
