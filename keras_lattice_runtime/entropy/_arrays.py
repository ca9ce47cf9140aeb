"""Whatever holds numbers, as the NumPy arrays that compiled code takes."""

from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks


def on_host(name: str, values: Any, dtype: str | None = None) -> np.ndarray:
    """Converts an array or a tensor of any framework to a NumPy array of real numbers."""
    if hasattr(values, "detach") and hasattr(values, "cpu"):
        # PyTorch converts no tensor that has gradients or is on a GPU, and NumPy has no bfloat16.
        values = values.detach().cpu()
        is_narrow = values.is_floating_point() and values.element_size() < 4
        values = (values.float() if is_narrow else values).numpy(force=True)
    elif isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise checks.invalid(name, "a plain array, with the mask given as `mask`", "a masked array")
    with np.errstate(over="ignore"):
        return np.asarray(checks.real_array(name, values), dtype)


def read_only(array: np.ndarray) -> np.ndarray:
    """Returns a view that cannot be written. Numba compiles anew for arrays that differ in that."""
    view = array.view()
    view.flags.writeable = False
    return view


def flat(array: np.ndarray) -> np.ndarray:
    """Returns the values in one read-only row. They are copied only if they are scattered."""
    is_plain = array.flags.c_contiguous and array.flags.aligned
    return read_only((array if is_plain else array.copy()).reshape(-1))
