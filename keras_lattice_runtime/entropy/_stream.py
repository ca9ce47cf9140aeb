"""Symbols to bytes and back. docs/formats/entropy.md specifies the order."""

import numpy as np

from keras_lattice_runtime.entropy import _ans as ans
from keras_lattice_runtime.entropy import _stacks as stacks
from keras_lattice_runtime.entropy._frequencies import GROUPS
from keras_lattice_runtime.entropy._plan import Plan
from keras_lattice_runtime.entropy._quantizer import Quantizer, Symbols
from keras_lattice_runtime.entropy._stacks import Stack


class Stream:
    """Codes the symbols of one plan: first their cosets, then each symbol within its coset.

    Args:
        quantizer: The code and its tables.
        plan: How each value is coded.
        context: What else the decoder must have right. It enters the checksums.

    Attributes:
        tables_check: The CRC-32 of the quantiser.
        plan_check: The CRC-32 of the plan and of `context`.
        size: How many values the plan has, masked ones too.
    """

    def __init__(self, quantizer: Quantizer, plan: Plan, context: bytes) -> None:
        self._quantizer, self._plan, self.size = quantizer, plan, plan.bins.size
        self.tables_check = quantizer.check
        self.plan_check = stacks.checksum(context, plan.bins, plan.shifts, plan.active)

    def quantize(self, residuals: np.ndarray) -> Symbols:
        """Returns the symbols of residuals that are measured in steps."""
        return self._quantizer.quantize(residuals, self._plan)

    def reconstruct(self, symbols: Symbols) -> np.ndarray:
        """Returns what the symbols stand for."""
        return self._quantizer.reconstruct(symbols, self._plan)

    def write(self, symbols: Symbols) -> bytes:
        """Returns the coded symbols."""
        stack = stacks.sealed_stack(self.seal(symbols))
        self.push(stack, symbols)
        return stacks.to_bytes(stack)

    def read(self, payload: bytes) -> Symbols:
        """Returns the symbols, or raises if they are not those that were written."""
        stack = stacks.from_bytes(payload)
        symbols = self.pop(stack)
        stacks.check_seal(stack, self.seal(symbols))
        return symbols

    def seal(self, symbols: Symbols) -> int:
        """Returns the state that coding starts in, and so decoding must end in. It is never 0."""
        checks = np.array([self.tables_check, self.plan_check], np.uint32)
        values, active = symbols.values, self._plan.active.view(bool)
        if not active.all():
            values = values.compress(active)
        return stacks.checksum(b"", checks, values) or 1

    def push(self, stack: Stack, symbols: Symbols) -> None:
        """Codes the symbols. A stack gives back the last first, so all is done in reverse."""
        (bins, shifts, _, _, runs), (values, cosets) = self._plan, symbols
        frequencies = self._quantizer.frequencies
        (groups, firsts), entries = self._groups(cosets), np.empty(self.size, np.uint16)
        escapes = ans.sort_entries(values, shifts, groups, firsts.copy(), entries)
        wide, lengths = int(np.count_nonzero(shifts)), np.empty(escapes, np.uint8)
        ans.push_extras(*stack.with_room(wide + 2 * escapes), values, shifts, lengths, wide > 0)
        ans.push_entries(*stack.with_room(self.size), entries, firsts, frequencies.starts)
        self._quantizer.code.push(stack, cosets, bins, frequencies.odds, runs)

    def pop(self, stack: Stack) -> Symbols:
        """Decodes what `push` coded."""
        bins, shifts, _, _, runs = self._plan
        starts, guesses, odds = self._quantizer.frequencies
        values, cosets = np.empty(self.size, np.int32), np.zeros(self.size, np.uint8)
        self._quantizer.code.pop(stack, cosets, bins, odds, runs)
        (groups, firsts), entries = self._groups(cosets), np.empty(self.size, np.uint16)
        ans.pop_entries(stack.words, stack.head, entries, firsts, starts, guesses)
        escapes = ans.unsort_entries(values, groups, firsts, entries)
        wide, lengths = int(np.count_nonzero(shifts)), np.empty(escapes, np.uint8)
        ans.pop_extras(stack.words, stack.head, values, shifts, lengths, wide > 0)
        return Symbols(values, cosets)

    def _groups(self, cosets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each value's group, and where each group starts once the values are sorted."""
        bins, _, active, coded, _ = self._plan
        groups, firsts = np.empty(self.size, np.uint16), np.zeros(GROUPS + 1, np.int64)
        ans.find_groups(bins, active, coded, cosets, groups, firsts)
        return groups, firsts
