"""Keras's own steps, for a model whose loss needs more of the forward pass than its outputs."""

from typing import Any


class Steps:
    """Passes each batch through the model's `_prepare`, and leaves the step to Keras.

    `_prepare(data, predicting)` returns the `(x, y, sample_weight)` that Keras's step gets. The
    model knows that `x` when it is called with it, and can then return what its loss needs.
    """

    def train_step(self: Any, data: Any) -> Any:
        return super().train_step(self._prepare(data, False))  # type: ignore[misc]

    def test_step(self: Any, data: Any) -> Any:
        return super().test_step(self._prepare(data, False))  # type: ignore[misc]

    def predict_step(self: Any, data: Any) -> Any:
        return super().predict_step(self._prepare(data, True))  # type: ignore[misc]
