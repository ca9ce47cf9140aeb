"""The runtime's search, in tensor ops: it finds the symbols with the least error plus λ nats.

Costs are integers, so every device and compiler picks the symbols that the runtime does.
"""

import math
from typing import Any, NamedTuple

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice_runtime.entropy._search import LARGEST_PENALTY, PENALTY_BITS, penalty_weights
from keras_lattice_runtime.entropy._tables import ENTRIES, ESCAPE, KINDS, ODD_STATE, TOTAL, Tables


class Candidates(NamedTuple):
    """Flat tables for the search. After the last bin come copies for the scales with raw bits.

    Attributes:
        half_steps: As stored.
        entries: Each offset, above the bits of λ times the nats, so that one look-up gives both.
    """

    half_steps: Tensor
    entries: Tensor

    @classmethod
    def of(cls, tables: Tables) -> "Candidates":
        """Derives them from the stored tables."""
        _, half_steps, frequencies, offsets = (ops.cast(table, "int32") for table in tables)
        entries = offsets * 2**PENALTY_BITS + _penalties(frequencies)
        doubled = ([half_steps, half_steps], [entries, ops.zeros_like(entries)])
        return cls(*(ops.reshape(ops.concatenate(pair), [-1]) for pair in doubled))


class Runs(NamedTuple):
    """Some of the `(examples, size)` values, laid out in runs that never cross examples.

    Attributes:
        sources: `(runs, length)`, 1 more than the flat index of each value, or 0 for none.
        slots: `(examples, size)`, the flat index of each value in `sources`, or of an empty slot.
    """

    sources: Tensor
    slots: Tensor

    @classmethod
    def of(cls, code: CosetCode, chosen: Tensor) -> "Runs":
        """Lays out the values where the int32 `chosen` is 1."""
        (examples, size), limit = ops.shape(chosen), code.run_length
        counts = ops.sum(chosen, 1)
        runs = (counts + limit - 1) // limit
        if _backend.needs_fixed_shapes():
            total, longest = examples * ((size + limit - 1) // limit), size
        else:
            total, longest = ops.sum(runs), ops.max(counts)
        if code.whole_runs:
            length = limit
        else:
            is_known = isinstance(longest, int)
            length = min(max(longest, 1), limit) if is_known else ops.clip(longest, 1, limit)
        slots = (length * (ops.cumsum(runs, 0) - runs))[:, None] + ops.cumsum(chosen, 1) - 1
        # The others go to a spare run, and all write 0 there.
        slots = ops.where(chosen > 0, slots, total * length)
        numbers = ops.arange(1, examples * size + 1) * ops.reshape(chosen, [-1])
        empty = ops.zeros(((total + 1) * length,), "int32")
        sources = _backend.put_rows(empty, ops.reshape(slots, [-1]), numbers)
        return cls(ops.reshape(sources, [-1, length]), slots)

    def arrange(self, values: Tensor) -> Tensor:
        """Maps `(examples, size)` to `(runs, length)`, with zeros in the empty slots."""
        return ops.take(ops.pad(ops.reshape(values, [-1]), [[1, 0]]), self.sources)

    def restore(self, values: Tensor) -> Tensor:
        """The inverse of `arrange`."""
        return ops.take(ops.reshape(values, [-1]), self.slots)


def search(
    code: CosetCode, candidates: Candidates, chosen: Tensor, sizes: Tensor, rows: Tensor
) -> Tensor:
    """Returns `4 * magnitude + kind` of each chosen value, and 0 for the others.

    Args:
        code: Says which parities may follow which.
        candidates: The tables.
        chosen: `(examples, size)`, 1 for the values to quantise.
        sizes: Likewise, the residuals' absolute values, in `UNIT`s of a step.
        rows: Likewise, each value's bin, plus `BINS` if it has raw bits.
    """
    runs = Runs.of(code, _backend.convert(chosen))
    sizes, rows = (ops.transpose(runs.arrange(_backend.convert(x))) for x in (sizes, rows))
    present = ops.transpose(runs.sources > 0)

    def cheapest(in_odd_state: Any, bit: Any) -> tuple[Tensor, Tensor]:
        return _cheapest(candidates, sizes, rows, code.kinds[0] + in_odd_state, bit)

    costs = [cheapest(*divmod(coset, 2))[0] for coset in range(2 * len(code.kinds))]
    cosets = code.best_path(ops.stack(costs, 1), present)
    states = ops.right_shift(cosets, 1)
    found = 4 * cheapest(states, cosets & 1)[1] + code.kinds[0] + states
    return runs.restore(ops.transpose(ops.where(present, found, 0)))


def entry(magnitudes: Tensor) -> Tensor:
    """Returns where in a table each magnitude is."""
    return ops.minimum(magnitudes, ESCAPE + (magnitudes & 1))


def _cheapest(
    candidates: Candidates, sizes: Tensor, rows: Tensor, kind: Any, bit: Any
) -> tuple[Tensor, Tensor]:
    """Returns the cost and the magnitude of the best symbol of that kind and parity."""
    rows, in_odd_state = len(KINDS) * rows + kind, kind // ODD_STATE
    half_step = ops.take(candidates.half_steps, rows)
    below = ops.floor_divide(sizes + in_odd_state * half_step, 2 * half_step)

    def cost(magnitudes: Tensor) -> Tensor:
        packed = ops.take(candidates.entries, ENTRIES * rows + entry(magnitudes))
        point = half_step * ops.maximum(2 * magnitudes - in_odd_state, 0)
        error = sizes - point - ops.right_shift(packed, PENALTY_BITS)
        return error * error + (packed & (2**PENALTY_BITS - 1))

    # The nearest on either side. No penalty is large enough to favour one that lies further off.
    inner = below - ((below + bit) & 1)
    inner, outer = ops.maximum(inner, bit), inner + 2
    inner_cost, outer_cost = cost(inner), cost(outer)
    return ops.minimum(inner_cost, outer_cost), ops.where(outer_cost < inner_cost, outer, inner)


@_backend.wide
def _penalties(frequencies: Tensor) -> Tensor:
    """Returns λ times each entry's nats. In float32, some would round to another integer."""
    logs = ops.log(ops.cast(frequencies, _backend.widest_float()))
    logs = ops.maximum(logs, ops.max(logs, -1, keepdims=True) - LARGEST_PENALTY)
    weights = _backend.constant(penalty_weights(), _backend.widest_float())
    return ops.cast(ops.round(weights * (math.log(TOTAL) - logs)), "int32")
