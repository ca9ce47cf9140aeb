"""Arithmetic of the vector codec that also runs on tensors, and so needs no Numba."""

from typing import Any

# Keeps a short centroid from magnifying the rounding of a residual's length.
_DAMPING = 1 / 16


def extra_pull(energy: Any, centroid_energy: Any) -> Any:
    """Returns how much more of its centroid a decoded direction needs, given their squared lengths.

    The true direction has a length of 1, and the residual's length is right. So what is missing
    from 1 reveals the error along the centroid, which is where a near query points.
    """
    return (1 - energy) / (2 * centroid_energy + _DAMPING)
