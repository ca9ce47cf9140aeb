"""Whole examples to a file and back, a chunk at a time."""

import dataclasses
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, Protocol

import numpy as np

from keras_lattice import checks
from keras_lattice.compression.chunks import ChunkCodec, Examples
from keras_lattice.compression.data_model import DataModel
from keras_lattice.compression.latent_model import LatentModel
from keras_lattice.lattices import NoiseKey
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime._klt import container
from keras_lattice_runtime._klt.container import Content, Header


class Rows(Protocol):
    """An array, or something that reads like one from the first row to the last."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class ExampleCodec:
    """The parts of a model that compression needs.

    Attributes:
        fingerprint: Identifies every weight that decoding uses.
        latent_model: Codes the latents.
        data_model: Codes the data given them; `None` if the likelihood is not discrete.
        latent_shape: The shape of one example's code.
        accepts: Tells whether the model takes examples of a shape.
        search: Maps examples, their key, an effort and whether the coding is lossless to the
            best stream of each and its code. It raises for invalid data.
        reconstruct: Maps codes and their key to the likelihood's means.
        positions: Maps an example's shape to all but the last axis of its code, if those vary.
        renew: Takes a new snapshot of the same model. Copying and pickling need it.
        conditions: Checks the condition of so many examples, and returns a function from a slice
            of them to their float32 vectors or `None`. `search` and `reconstruct` get those last.
        decoder_inputs: Joins latents and their condition into what the decoder takes.
    """

    fingerprint: bytes
    latent_model: LatentModel
    data_model: DataModel | None
    latent_shape: tuple[int, ...]
    accepts: Callable[[tuple[int, ...]], bool]
    search: Callable[..., tuple[np.ndarray, np.ndarray]]
    reconstruct: Callable[..., Any]
    positions: Callable[[tuple[int, ...]], tuple[int, ...]] | None = None
    renew: Callable[[], "ExampleCodec"] | None = None
    conditions: Callable[[Any, int], Callable[[slice], Any]] | None = None
    decoder_inputs: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def __copy__(self) -> "ExampleCodec":
        return dataclasses.replace(self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.renew is None or self.renew().fingerprint != self.fingerprint:
            raise ValueError("Only the codec of an unchanged model can be copied: call `codec()`.")
        return operator.call, (self.renew,)

    def write(
        self,
        file: BinaryIO,
        x: Rows,
        lossless: bool = True,
        effort: int = 1,
        seed: int = 0,
        metadata: dict[str, Any] | None = None,
        condition: Any = None,
    ) -> None:
        """Compresses `x` into `file`."""
        content = self._lossless_content() if lossless else Content.LOSSY
        header = Header.plan(
            content, self.fingerprint, tuple(x.shape), x.dtype, seed, effort, metadata
        )
        if not self.accepts(header.shape[1:]):
            raise checks.invalid("x.shape", "a batch of examples of the model's shape", x.shape)
        codec, given = self._chunk_codec(header), self._given(condition, header)
        file.write(header.pack())
        for start in range(0, header.shape[0], header.chunk_size):
            rows = slice(start, start + header.chunk_size)
            part, extra = x[rows], given(rows)
            key = NoiseKey.for_batch(seed, len(part), start)
            streams, codes = self.search(part, key, effort, lossless, *extra)
            values = np.zeros(0, np.uint8)
            if codec.data_model is not None:
                values = _whole_numbers(part, codec.data_model._dtype)
            chunk = codec.encode(start, Examples(streams, codes, values), *extra)
            container.write_chunk(file, chunk)

    def read(
        self, file: BinaryIO, start: int = 0, stop: int | None = None, condition: Any = None
    ) -> tuple[Header, Iterator[np.ndarray]]:
        """Returns the header, and an iterator over the examples from `start` to `stop`.

        Lossless examples have their original type. Lossy ones are the likelihood's means. A
        `condition` is that of all the file's examples.
        """
        header = container.read_header(file)
        if header.content == Content.CODES:
            raise FormatError("The file holds bare codes: use `LatticeCoder.decompress`.")
        header.require_fingerprint(self.fingerprint)
        if not self.accepts(header.shape[1:]):
            raise FormatError(f"The header claims a shape that is not the model's: {header.shape}.")
        stop = header.shape[0] if stop is None else checks.integer("stop", stop, 0, header.shape[0])
        start = checks.integer("start", start, 0, stop)
        codec, given = self._chunk_codec(header), self._given(condition, header)

        def batches() -> Iterator[np.ndarray]:
            for chunk in container.read_chunks(file, header, start, stop):
                extra = given(slice(chunk.start, chunk.stop))
                streams, codes, values = codec.decode(chunk, *extra)
                if codec.data_model is None:
                    key = codec.key(chunk.start, streams)
                    values = np.asarray(self.reconstruct(codes, key, *extra))
                else:
                    values = values.astype(header.dtype)
                wanted = slice(max(start - chunk.start, 0), stop - chunk.start)
                yield values.reshape(-1, *header.shape[1:])[wanted]

        return header, batches()

    def _given(self, condition: Any, header: Header) -> Callable[[slice], list[np.ndarray]]:
        """Returns a function from some examples to a list of their condition, if they have one."""
        if self.conditions is None:
            return lambda rows: []
        vectors = self.conditions(condition, header.shape[0])
        return lambda rows: [] if condition is None else [vectors(rows)]

    def _lossless_content(self) -> Content:
        if self.data_model is None:
            raise ValueError(
                "Lossless compression needs the 'bernoulli', 'logistic' or categorical likelihood. "
                "Pass lossless=False to store the latent code alone."
            )
        if self.data_model.obstacle is None:
            return Content.LOSSLESS
        warnings.warn(
            f"The decoder's {self.data_model.obstacle} has no reproducible arithmetic, so this "
            "file may fail to decode on another machine or with other thread settings. It would "
            "then raise an error, not return wrong data.",
            stacklevel=4,
        )
        return Content.LOSSLESS_UNPORTABLE

    def _chunk_codec(self, header: Header) -> ChunkCodec:
        data_model = None if header.content == Content.LOSSY else self.data_model
        if header.content != Content.LOSSY and (
            data_model is None or (header.content == Content.LOSSLESS and data_model.obstacle)
        ):
            raise FormatError("The header claims a kind of lossless coding that the model lacks.")
        positions = self.positions(header.shape[1:]) if self.positions else self.latent_shape[:-1]
        return ChunkCodec(header, self.latent_model, positions, data_model, self.decoder_inputs)


def _whole_numbers(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    values = x.astype(dtype)
    if (grey := x[values != x]).size:
        raise ValueError(
            "`x` must be 0 or 1 for lossless compression with a binary model. Binarise it "
            f"yourself, or pass lossless=False. Received: {grey[0]}"
        )
    return values.reshape(len(x), math.prod(x.shape[1:]))
