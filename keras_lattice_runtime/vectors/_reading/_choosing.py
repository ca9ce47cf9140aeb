"""Which array, field or column holds the vectors, where each vector is one value."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading._contents import Contents, Options, listed

Converter = Callable[[Any, str], np.ndarray]

_USUAL_NAME = re.compile(r"(embedding|vector|emb|vec|value)s?", re.IGNORECASE)
_VECTOR_WORD = re.compile(r"embed|(?<![a-z])(emb|vec|vector|feature)s?(?![a-z])", re.IGNORECASE)
_TOKENS = re.compile(
    r"(?<![a-z])(ids?|mask|tokens|labels|indices|index|neighbou?rs)$", re.IGNORECASE
)


def suggests_vectors(name: str) -> bool:
    return bool(_VECTOR_WORD.search(name))


def match_key(key: str, names: Sequence[str]) -> list[str]:
    """Returns the names that a key stands for. It may be either end of a nested field's name."""
    plain = {name: _without_brackets(name) for name in names}
    wanted = _without_brackets(key)
    whole = [name for name in names if plain[name] == wanted]
    ends = [name for name in names if plain[name].endswith((f".{wanted}", f"/{wanted}"))]
    starts = [name for name in names if plain[name].startswith(f"{wanted}.")]
    return [key] if key in names else whole or ends or starts


def unknown_key(key: str, names: Sequence[str]) -> ValueError:
    named = [repr(name) for name in names if name]
    has = f"It has {listed(named, 10)}" if named else "It has no names"
    return ValueError(f"nothing in it is named {key!r}, as --key asks. {has}")


def choose_name(candidates: Sequence[str]) -> str:
    """Returns the only candidate, or the only one with a name such as `embedding`."""
    usual = [name for name in candidates if _USUAL_NAME.fullmatch(_last_part(name))]
    # Pinecone has `sparse_values.values` beside `values`.
    likely = usual if len(usual) < 2 else [n for n in usual if "sparse" not in n.lower()]
    if len(candidates) > 1 and len(likely) != 1:
        names = listed(map(repr, candidates), 10)
        raise ValueError(f"the vectors could be any of {names}. Choose one with --key")
    return (likely or candidates)[0]


def choose_field(samples: Mapping[str, Sequence[Any]], key: str | None) -> str | None:
    """Returns the field whose values are vectors, if any is, given the first values of each."""
    names = list(samples) if key is None else match_key(key, list(samples))
    if key is not None and len(names) < 2:
        return names[0] if names else None
    lists = [name for name in names if _holds_lists(samples[name])]
    only_integers = all(_is_whole_numbers(samples[name]) for name in lists)
    # A field named `embedding` or the like holds the vectors even if its first values are missing.
    promised = [
        name
        for name in names
        if name not in lists
        and suggests_vectors(_last_part(name))
        and (_USUAL_NAME.fullmatch(_last_part(name)) or only_integers)
        and all(cells.is_missing(value) or _is_empty(value) for value in samples[name])
    ]
    packed = [
        name
        for name in names
        if name not in lists
        and (only_integers or suggests_vectors(name))
        and _holds_bytes(name, samples[name])
    ]
    if not (candidates := lists + packed + promised):
        return None
    # Token ids often stand beside an embedding.
    others = [n for n in candidates if not (_TOKENS.search(n) and _is_whole_numbers(samples[n]))]
    if not others and key is None:
        raise ValueError(
            f"its only lists, {listed(map(repr, candidates))}, look like ids and not like vectors. "
            "To read them all the same, choose one with --key"
        )
    return choose_name(others or candidates)


def converter(name: str, sample: Sequence[Any], options: Options, contents: Contents) -> Converter:
    """Returns what turns a value of the field `name` into a vector, or else raises an error."""
    if any(map(cells.is_vector, sample)) or not any(map(binary.as_bytes, sample)):
        return cells.list_as_numbers
    contents.used.add("dtype")
    types = [options.dtype] if options.dtype else binary.fitting_types(sample)
    if len(types) != 1:
        raise ValueError(
            f"{name!r} holds bytes, and their type of number is not clear. "
            f"Pass --dtype with one of {', '.join(types or binary.DTYPES)}"
        )
    contents.notes.append(f"The bytes of {name!r} are read as {types[0]}.")
    return functools.partial(_from_bytes, types[0])


def _from_bytes(dtype: str, cell: Any, place: str) -> np.ndarray:
    # OpenAI's API answers in either form, so a file that was collected over time may hold both.
    if cells.is_missing(cell) or isinstance(cell, list):
        return cells.list_as_numbers(cell, place)
    return binary.as_numbers(cell, dtype, place)


def _holds_lists(sample: Sequence[Any]) -> bool:
    """A column of prose may have a cell or two that are full of numbers."""
    present = [value for value in sample if not cells.is_missing(value)]
    found = sum(map(cells.is_vector, present))
    has_prose = any(isinstance(value, str) and value.strip()[0] not in "[{" for value in present)
    return 2 * found >= len(present) > 0 if has_prose else found > 0


def _holds_bytes(name: str, sample: Sequence[Any]) -> bool:
    """A hash passes for base64, so the bytes must look like floats, or the name must vouch."""
    if _USUAL_NAME.fullmatch(_last_part(name)) and suggests_vectors(name):
        return any(map(binary.as_bytes, sample))
    present = [value for value in sample if not cells.is_missing(value)]
    sizes = [len(data) for value in present if (data := binary.as_bytes(value))]
    return 2 * len(sizes) > len(present) and bool(binary.fitting_types(present))


def _is_whole_numbers(sample: Sequence[Any]) -> bool:
    lists = [found for value in sample[:10] if (found := cells.entries(value)) is not None]
    return all(cells.is_integer(entry) for found in lists for entry in found)


def _is_empty(value: Any) -> bool:
    return (found := cells.entries(value)) is not None and not len(found)


def _without_brackets(name: str) -> str:
    return name.replace("[]", "").strip(".")


def _last_part(name: str) -> str:
    return re.split(r"[./]", _without_brackets(name))[-1]
