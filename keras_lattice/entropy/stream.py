"""Symbols to bytes and back, through constriction's ANS coder. docs/formats/entropy.md specifies it."""

import functools
from collections.abc import Iterator
from typing import Any

import constriction
import numpy as np

from keras_lattice.entropy import tables as layout
from keras_lattice.entropy.arrays import as_rows
from keras_lattice.entropy.coset_code import kinds_of
from keras_lattice.entropy.frequencies import apportion, as_table
from keras_lattice.entropy.quantizer import Plan, Quantizer, Symbols
from keras_lattice.entropy.stacks import check_seal, checksum, from_bytes, sealed_stack, to_bytes
from keras_lattice.entropy.tables import ENTRIES, ESCAPE, ESCAPE_LENGTHS, KINDS

_UNIFORM = constriction.stream.model.Uniform()
_SIGNED = np.arange(1 - ENTRIES, ENTRIES)
# Each bin has a table for its scalar symbols, and then one for each of the four cosets.
_TABLES_PER_BIN = 5


class Stream:
    """Codes the symbols of one plan: first their cosets, then each symbol within its coset.

    It takes and gives NumPy arrays, and so must the quantiser and the plan hold.

    Attributes:
        tables_check: The CRC-32 of the quantiser.
        plan_check: The CRC-32 of the plan, and of `context`.
        size: How many values the plan has, masked ones too.
    """

    def __init__(self, quantizer: Quantizer, plan: Plan, context: bytes) -> None:
        self._code, self._tables = quantizer.code, quantizer.tables
        self._quantizer, self._plan = quantizer, plan
        self._shape, self.size = plan.bins.shape, plan.bins.size
        bins, shifts, active, coded = map(np.ravel, plan)
        self.tables_check = checksum(self._code.label.encode(), *self._tables)
        self.plan_check = checksum(context, *(p.astype(np.uint8) for p in (bins, shifts, active)))
        self._active = _where(active)
        self._bins, self._shifts = bins[self._active], shifts[self._active]
        self._coded = _where(coded[self._active])
        self._counts = coded.reshape(self._shape).sum(1)
        odds = layout.odd_frequencies(self._tables.frequencies)
        self._odds = np.ascontiguousarray(odds[:, layout.EVEN_STATE :]).take(
            self._bins[self._coded], 0
        )

    def quantize(self, residuals: np.ndarray) -> Symbols:
        """Returns the symbols of residuals in steps, of any shape that the plan was made for."""
        return self._quantizer.quantize(as_rows(residuals), self._plan)

    def reconstruct(self, symbols: Symbols) -> np.ndarray:
        """Returns what the symbols stand for."""
        return np.asarray(self._quantizer.reconstruct(symbols, self._plan))

    def write(self, symbols: Symbols) -> bytes:
        """Returns the coded symbols."""
        stack = sealed_stack(self.seal(symbols))
        self.push(stack, symbols)
        return to_bytes(stack)

    def read(self, payload: bytes) -> Symbols:
        """Returns the symbols, or raises if they are not those that were written."""
        stack = from_bytes(payload)
        symbols = self.pop(stack)
        check_seal(stack, self.seal(symbols))
        return symbols

    def seal(self, symbols: Symbols) -> int:
        """The state that coding starts in, and so decoding must end in. It is never 0."""
        checks = np.array([self.tables_check, self.plan_check], np.uint32)
        return checksum(b"", checks, symbols.values.ravel()[self._active]) or 1

    def push(self, stack: Any, symbols: Symbols) -> None:
        """Codes the symbols. A stack gives back the last first, so all is in reverse."""
        values, kinds = (part.ravel()[self._active] for part in symbols)
        folded, wide = values.copy(), np.flatnonzero(self._shifts)
        folded[wide] = layout.fold(values[wide], self._shifts[wide])
        lowest = _unfold(folded[wide], self._shifts[wide])
        _push_bits(stack, (values[wide] - lowest) >> 1, self._shifts[wide])

        escaped = np.flatnonzero(np.abs(folded) >= ESCAPE)
        excess = ((np.abs(folded[escaped]) - ESCAPE) >> 1) + 1
        lengths = np.frexp(excess)[1].astype(np.int32) - 1
        _push_bits(stack, excess - (1 << lengths), lengths)
        stack.encode_reverse(lengths, _UNIFORM, np.full_like(lengths, ESCAPE_LENGTHS))
        folded[escaped] -= np.sign(folded[escaped]) * 2 * (excess - 1)

        cosets = (2 * (kinds - layout.EVEN_STATE) + (values & 1))[self._coded]
        for places, model in reversed(list(self._groups(cosets))):
            stack.encode_reverse(folded.take(places) + (ENTRIES - 1), model)
        self._code.write(stack, cosets, self._odds, self._counts)

    def pop(self, stack: Any) -> Symbols:
        """Decodes what `push` coded."""
        cosets = self._code.read(stack, self._odds, self._counts)
        values, kinds = np.zeros((2, len(self._bins)), np.int32)
        kinds[self._coded] = kinds_of(cosets)
        for places, model in self._groups(cosets):
            values[places] = stack.decode(model, len(places)) - (ENTRIES - 1)

        escaped = np.flatnonzero(np.abs(values) >= ESCAPE)
        lengths = stack.decode(_UNIFORM, np.full(len(escaped), ESCAPE_LENGTHS, np.int32))
        excess = (1 << lengths) + _pop_bits(stack, lengths)
        values[escaped] += np.sign(values[escaped]) * 2 * (excess - 1)

        wide = np.flatnonzero(self._shifts)
        shifts = self._shifts[wide]
        values[wide] = _unfold(values[wide], shifts) + 2 * _pop_bits(stack, shifts)
        return Symbols(self._spread(values), self._spread(kinds))

    def _groups(self, cosets: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Yields the places of the values that share a table, and that table."""
        numbers = (_TABLES_PER_BIN * self._bins).astype(np.uint16)
        numbers[self._coded] += (1 + cosets).astype(np.uint16)
        order, start = np.argsort(numbers, kind="stable"), 0
        for number, count in enumerate(np.bincount(numbers).tolist()):
            if count:
                bin_, table = divmod(number, _TABLES_PER_BIN)
                kind, parity = (KINDS[(table + 1) // 2], (table + 1) % 2 if table else None)
                frequencies = self._tables.frequencies[bin_, kind].tobytes()
                yield order[start : start + count], _model(frequencies, parity)
                start += count

    def _spread(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self._shape, np.int32)
        result.reshape(-1)[self._active] = values
        return result


@functools.lru_cache(4096)
def _model(frequencies: bytes, parity: int | None) -> Any:
    """Returns the distribution of signed entries, given their parity if that is known."""
    weights = np.frombuffer(frequencies, np.int32)[np.abs(_SIGNED)]
    if parity is not None:
        weights = weights * (parity == _SIGNED & 1)
    table = as_table(apportion(weights))
    return constriction.stream.model.Categorical(table, lazy=False, perfect=False)


def _where(flags: np.ndarray) -> np.ndarray | slice:
    """Returns an index of the true flags. If all are, it is one that costs no copy."""
    return slice(None) if flags.all() else np.flatnonzero(flags)


def _unfold(folded: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Returns the lowest symbol that folds to each of these."""
    return np.asarray(2 * (((folded >> 1) << shifts) - ((1 << shifts) >> 1)) + (folded & 1))


def _push_bits(stack: Any, values: np.ndarray, lengths: np.ndarray) -> None:
    stack.encode_reverse(values[lengths > 0], _UNIFORM, 1 << lengths[lengths > 0])


def _pop_bits(stack: Any, lengths: np.ndarray) -> np.ndarray:
    values = np.zeros_like(lengths)
    values[lengths > 0] = stack.decode(_UNIFORM, 1 << lengths[lengths > 0])
    return values
