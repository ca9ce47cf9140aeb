"""The search of a trellis, in tensor ops."""

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice_runtime.entropy import _codes as codes
from keras_lattice_runtime.entropy._search import UNREACHED


class Trellis(codes.Trellis, CosetCode):
    """Runs Viterbi's algorithm on all runs side by side."""

    def best_path(self, costs: Tensor, present: Tensor) -> Tensor:
        runs, states = ops.shape(costs)[2], len(self.successors)
        sources, cosets = (
            _backend.constant(table, "int32") for table in (self.branches >> 1, self.branches & 3)
        )
        ways_in = list(zip(ops.unstack(sources, axis=1), ops.unstack(cosets, axis=1), strict=True))
        numbers, lanes = ops.arange(states)[:, None], ops.arange(runs)

        def advance(totals: Tensor, step: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            cost, is_present = step
            first, second = (ops.take(totals, s) + ops.take(cost, c) for s, c in ways_in)
            return ops.where(is_present, ops.minimum(first, second), totals), second < first

        start = ops.where(numbers == 0, ops.zeros_like(costs[0, :1]), UNREACHED)
        totals, choices = _backend.scan(advance, start, (costs, present), "bool")
        sources, cosets = ops.reshape(sources, [-1]), ops.reshape(cosets, [-1])

        def retreat(state: Tensor, step: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            choice, is_present = step
            chosen = ops.take(ops.reshape(choice, [-1]), state * runs + lanes)
            branch = 2 * state + ops.cast(chosen, "int32")
            return ops.where(is_present, ops.take(sources, branch), state), ops.take(cosets, branch)

        # Ties go to the first state, which `argmin` does not promise on every back end.
        end = ops.min(ops.where(totals == ops.min(totals, 0), numbers, states), 0)
        return _backend.scan(retreat, end, (choices, present), "int32", reverse=True)[1]
