"""Bytes for the latents of your own model."""

import io
from typing import Any

import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice.compression.chunks import ChunkCodec, Examples
from keras_lattice.compression.latent_model import LatentModel
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt import container
from keras_lattice_runtime._klt.container import Content, Header


class LatticeCoder:
    """Entropy-codes the output of a `DitheredLattice` under a `LatticePrior`.

    The bytes record their shape and seed, and decode on any machine and back end. There are a few
    dozen more of them than the prior's code length says. Every call uses the layers' current
    weights. Methods take arrays or the back end's tensors, and return NumPy arrays or bytes.

    Args:
        quantizer: A built `DitheredLattice`. Its step Δ is the one used.
        prior: A built `"factorized"`, `"autoregressive"` or `"laplace"` prior.

    Example:
        >>> quantizer, prior = kl.DitheredLattice("E8"), kl.LatticePrior("E8")
        >>> x = np.random.default_rng(0).normal(size=(4, 7, 16))
        >>> nats = prior(quantizer(x))
        >>> coder = kl.LatticeCoder(quantizer, prior)
        >>> bool(np.array_equal(coder.decompress(coder.compress(x)), quantizer(x)))
        True
    """

    def __init__(self, quantizer: DitheredLattice, prior: LatticePrior) -> None:
        LatentModel(quantizer, prior)  # Refuses a pair that cannot be coded.
        self.quantizer, self.prior = quantizer, prior

    def compress(self, inputs: Any, seed: int | None = None) -> bytes:
        """Quantises `(batch, ..., blocks * dim)` inputs, and returns their bytes."""
        return self.compress_codes(self.quantizer.encode(inputs, seed), seed)

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the quantised values, which are what the quantiser gives at inference."""
        return np.asarray(_backend.to_numpy(self.quantizer.decode(*self._read(data))))

    def compress_codes(self, codes: Any, seed: int | None = None) -> bytes:
        """Returns the bytes of codes from `quantizer.encode(inputs, seed)`."""
        model = LatentModel(self.quantizer, self.prior)
        codes = checks.real_array("codes", streams.gather(codes))
        self.quantizer.grid.points(codes)  # Refuses what is not a code.
        codes = codes.astype(np.int32)
        seed = self.quantizer.seed if seed is None else seed
        header = Header.plan(Content.CODES, model.fingerprint, codes.shape, codes.dtype, seed)
        codec, file = ChunkCodec(header, model, codes.shape[1:-1]), io.BytesIO()
        file.write(header.pack())
        for start in range(0, len(codes), header.chunk_size):
            part = codes[start : start + header.chunk_size]
            examples = Examples(np.zeros(len(part), np.int64), part, np.zeros(0, np.uint8))
            container.write_chunk(file, codec.encode(start, examples))
        return file.getvalue()

    def decompress_codes(self, data: bytes) -> np.ndarray:
        """Returns the int32 codes."""
        return self._read(data)[0]

    def _read(self, data: bytes) -> tuple[np.ndarray, int]:
        """Returns the codes, and the seed of their dither."""
        model, file = LatentModel(self.quantizer, self.prior), container.as_file(data)
        header = container.read_header(file)
        if header.content != Content.CODES:
            raise FormatError("The file holds a model's examples: use that model's `decompress`.")
        header.require_fingerprint(model.fingerprint)
        if header.shape[-1] != model.size or header.effort != 1:
            raise FormatError(
                f"The header claims codes that this prior cannot have: {header.shape}."
            )
        codec = ChunkCodec(header, model, header.shape[1:-1])
        chunks = container.read_chunks(file, header, 0, header.shape[0])
        none = np.zeros((0, *header.shape[1:]), np.int32)
        return np.concatenate([none, *(codec.decode(chunk).codes for chunk in chunks)]), header.seed
