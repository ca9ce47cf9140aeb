"""What `keras.ops` lacks, written once for each back end.

No other module asks which back end is in use. Each back end has one file here, and all three
define the names below. `interface.py` says what each name means.
"""

import importlib
import types
import warnings
from typing import TYPE_CHECKING, Any

from keras_lattice._backend import support

support.require_supported()

import keras

from keras_lattice._backend.interface import Tensor as Tensor

NAME: str = keras.backend.backend()
# The packages that define tensors, and their back ends.
_FRAMEWORKS = {"tensorflow": "tensorflow", "jax": "jax", "jaxlib": "jax", "torch": "torch"}

if TYPE_CHECKING:
    from keras_lattice._backend import interface as _current
else:
    _current = importlib.import_module(f"{__name__}.{NAME}")

ops: Any = types.SimpleNamespace(**{**vars(keras.ops), **_current.OPS})
"""`keras.ops`, with the ops in `interface.OPS` replaced by ones that keep 64-bit types."""

overwriting: Any = types.SimpleNamespace(**{**vars(ops), **_current.OVERWRITING_OPS})
"""The same ops, for a first argument that nothing else holds. They may write their result in it."""

Cell = _current.Cell
LayerMixin = _current.LayerMixin
as_words = _current.as_words
assert_in_graph = _current.assert_in_graph
attributes = _current.attributes
compiled = _current.compiled
constant = _current.constant
constant_like = _current.constant_like
convert = _current.convert
eagerly = _current.eagerly
float_bits = _current.float_bits
full_precision = _current.full_precision
fused = _current.fused
in_xla = _current.in_xla
is_concrete = _current.is_concrete
is_recording = _current.is_recording
is_tensor = _current.is_tensor
map_rows = _current.map_rows
needs_fixed_shapes = _current.needs_fixed_shapes
next_stream = _current.next_stream
placed = _current.placed
precise_matmul = _current.precise_matmul
put_rows = _current.put_rows
recorded = _current.recorded
replica_id = _current.replica_id
reshape_after = _current.reshape_after
scan = _current.scan
substitute = _current.substitute
top_bits = _current.top_bits
uncompiled = _current.uncompiled
while_loop = _current.while_loop
wide = _current.wide
widest_float = _current.widest_float
widest_int = _current.widest_int
with_gradient = _current.with_gradient
words_as_seed = _current.words_as_seed
xor_shift = _current.xor_shift


def name_of(dtype: Any) -> str:
    """Returns the name of one of NumPy's or the back end's types, such as `"float32"`."""
    return str(keras.backend.standardize_dtype(dtype))


def dtype_name(x: Tensor) -> str:
    """Returns the name of a tensor's type."""
    return name_of(x.dtype)


def is_tensor_or_variable(x: Any) -> bool:
    """Tells whether `x` is one of the back end's tensors, or one of Keras's variables."""
    return is_tensor(x) or isinstance(x, keras.Variable)


def to_numpy(x: Any) -> Any:
    """Returns a tensor's values as a NumPy array, whatever its device and its gradients."""
    try:
        return _current.to_numpy(x.value if isinstance(x, keras.Variable) else x)
    except Exception as error:
        if advice := _advice_on_foreign(x):
            raise TypeError(advice) from error
        raise


def keras_mask(x: Any) -> Tensor | None:
    """Returns the mask that Keras has attached to a tensor, if there is one."""
    return getattr(x, "_keras_mask", None)


def check_framework(*inputs: Any) -> None:
    """Refuses another framework's tensor, or warns if Keras can copy it as a plain array."""
    for x in inputs:
        if advice := _advice_on_foreign(x):
            to_numpy(x)
            warnings.warn(f"{advice} Until then it is copied, and gets no gradient.", stacklevel=3)


def _advice_on_foreign(x: Any) -> str | None:
    if x is None or is_tensor(x) or not hasattr(x, "shape"):
        return None
    # A subclass of a framework's tensor may come from any package.
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    for theirs in (_FRAMEWORKS[name] for name in packages if name in _FRAMEWORKS):
        if theirs != NAME:
            return (
                f"Received a tensor of {theirs!r}, but Keras is set to {NAME!r}. Set the "
                f"environment variable KERAS_BACKEND={theirs} before Keras is imported."
            )
    return None
