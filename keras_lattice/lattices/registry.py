"""Lattices by name."""

import functools
import re
from collections.abc import Callable

from keras_lattice import checks
from keras_lattice.lattices.barnes_wall import BarnesWall
from keras_lattice.lattices.base import Lattice
from keras_lattice.lattices.checkerboard import Checkerboard, DualCheckerboard
from keras_lattice.lattices.cubic import Cubic
from keras_lattice.lattices.gosset import Gosset
from keras_lattice.lattices.hexagonal import Hexagonal
from keras_lattice.lattices.leech import Leech
from keras_lattice.lattices.permutohedral import Permutohedral

MAX_FAMILY_DIM = 128

_NAMED: dict[str, Callable[[], Lattice]] = {
    "Z": functools.partial(Cubic, 1),
    "A2": Hexagonal,
    "E8": Gosset,
    "BW16": BarnesWall,
    "Leech": Leech,
}
# Each family with its smallest dimension.
_FAMILIES: dict[str, tuple[Callable[[int], Lattice], int]] = {
    "Zn": (Cubic, 1),
    "Dn": (Checkerboard, 2),
    "Dn*": (DualCheckerboard, 2),
    "An*": (Permutohedral, 1),
}


def get_lattice(lattice: str | Lattice) -> Lattice:
    """Returns the lattice of that name, in any letter case.

    Args:
        lattice: `"Z"`, `"A2"`, `"E8"`, `"BW16"`, `"Leech"`, or a member of the families
            Zn, Dn, Dn* and An* in up to 128 dimensions, such as `"D4"` or `"A5*"`.
            A `Lattice` is returned as it is.
    """
    if isinstance(lattice, Lattice):
        return lattice
    found = _find(lattice.upper()) if isinstance(lattice, str) else None
    if found is None:
        expected = (
            f"one of {', '.join(_NAMED)}, or of the families {', '.join(_FAMILIES)} "
            f"with n up to {MAX_FAMILY_DIM} (such as 'D4')"
        )
        raise checks.invalid("lattice", expected, lattice)
    return found


@functools.cache
def _find(name: str) -> Lattice | None:
    for known, create in _NAMED.items():
        if known.upper() == name:
            return create()
    match = re.fullmatch(r"([A-Z])([0-9]{1,3})(\*?)", name)
    if match and (family := _FAMILIES.get(f"{match[1]}n{match[3]}")):
        create_member, smallest = family
        if smallest <= int(match[2]) <= MAX_FAMILY_DIM:
            return create_member(int(match[2]))
    return None
