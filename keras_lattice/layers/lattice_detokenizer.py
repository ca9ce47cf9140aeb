"""Tokens back to values, as a layer."""

import types
from typing import Any

import keras

from keras_lattice._backend import Tensor
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice.layers import _cloning


@serializable
class LatticeDetokenizer(BaseLayer):
    """Applies a tokenizer's `detokenize`. That method creates one when given a `keras.Input`.

    Args:
        tokenizer: A `LatticeTokenizer`, an `FSQ` or a `SphericalTokenizer`. This layer shares its
            output projection. If the two are in different nested models, this layer gets a copy
            of the projection when the outer model is loaded.

    Call arguments:
        tokens: `(batch, ..., stages * blocks)`, of all stages or of the first few.
        mask: Optional, `(batch, ...)`. Masked positions give zeros.

    Example:
        >>> layer = kl.layers.LatticeDetokenizer(kl.LatticeTokenizer(levels=(8, 5, 5, 5)))
        >>> tuple(layer(np.array([[999], [0]])).shape)
        (2, 4)
    """

    _keeps_precision = True

    def __init__(self, tokenizer: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Hidden from Keras, which cannot load a layer that two nested models share.
        self._held = types.SimpleNamespace(tokenizer=tokenizer)
        self.supports_masking = True

    def build(self, input_shape: Shape) -> None:
        tokenizer = self._held.tokenizer
        tokenizer.detokenized_shape(input_shape)  # Refuses a wrong one.
        self._shared_weights = tokenizer.project_out.weights if tokenizer.blocks else []

    def call(self, tokens: Tensor, mask: Any = None) -> Tensor:
        return self._held.tokenizer.detokenize(tokens, mask)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return tuple(self._held.tokenizer.detokenized_shape(input_shape))

    def save_own_variables(self, store: Any) -> None:
        if self._held.tokenizer.blocks:
            self._held.tokenizer.project_out.save_own_variables(store)

    def load_own_variables(self, store: Any) -> None:
        if self._held.tokenizer.blocks:
            self._held.tokenizer.project_out.load_own_variables(store)

    def get_config(self) -> dict[str, Any]:
        tokenizer = keras.saving.serialize_keras_object(self._held.tokenizer)
        return _cloning.Config({**super().get_config(), "tokenizer": tokenizer}, self)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "LatticeDetokenizer":
        original = _cloning.source(config)
        tokenizer = None if original is None else original._unclaimed_tokenizer()
        if tokenizer is None:
            tokenizer = keras.saving.deserialize_keras_object(config["tokenizer"])
        clone = cls(**{**config, "tokenizer": tokenizer})
        _cloning.note_clone(config, clone)
        return clone

    def _unclaimed_tokenizer(self) -> Any:
        """Returns the tokenizer's latest clone, unless an earlier clone of this layer has it."""
        tokenizer, earlier = map(_cloning.latest_clone, (self._held.tokenizer, self))
        is_claimed = earlier is not None and earlier._held.tokenizer is tokenizer
        return None if tokenizer is None or is_claimed or not tokenizer.built else tokenizer
