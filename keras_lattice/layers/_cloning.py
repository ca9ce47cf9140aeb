"""Keeps a cloned detokenizer tied to the clone of its tokenizer.

`keras.models.clone_model` hands each layer's `get_config()` straight to `from_config`, one layer
at a time. A config that knows its layer lets a detokenizer find the tokenizer cloned before it.
"""

import weakref
from typing import Any

import keras

# Each layer's latest clone. Neither is kept alive by this.
_CLONES: "weakref.WeakKeyDictionary[Any, weakref.ref[Any]]" = weakref.WeakKeyDictionary()


class Config(dict[str, Any]):
    """A layer's config that knows the layer. A copy of it, or a saved one, is a plain dict."""

    def __init__(self, values: Any = (), layer: keras.layers.Layer | None = None) -> None:
        super().__init__(values)
        self.layer = layer

    def __or__(self, other: Any) -> Any:
        return Config({**self, **other}, self.layer)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def source(config: dict[str, Any]) -> Any:
    """Returns the layer that `config` came straight from, or None."""
    return config.layer if isinstance(config, Config) else None


def note_clone(config: dict[str, Any], clone: keras.layers.Layer) -> None:
    """Records that `clone` was made from `config`."""
    if (original := source(config)) is not None:
        _CLONES[original] = weakref.ref(clone)


def latest_clone(layer: keras.layers.Layer) -> Any:
    """Returns the last clone that was made of `layer`, if it is still in use, or None."""
    return _CLONES[layer]() if layer in _CLONES else None
