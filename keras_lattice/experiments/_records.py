"""Checks that a record is what `keras-lattice sweep` writes."""

import math
from collections.abc import Callable
from typing import Any

from keras_lattice.experiments.protocol import ARCHITECTURES, METHODS
from keras_lattice.experiments.results import Record

_Rule = tuple[str, Callable[[Any], bool]]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < math.inf


def _is_count(value: Any) -> bool:
    return _is_number(value) and value >= 0 and value == int(value)


def _one_of(options: tuple[str, ...]) -> _Rule:
    return f"one of {', '.join(map(repr, options))}", lambda value: value in options


_TEXT: _Rule = ("a text", lambda value: isinstance(value, str))
_NUMBER: _Rule = ("a finite number", _is_number)
_COUNT: _Rule = ("a whole number", _is_count)
_EVERY_RUN: dict[str, _Rule] = {
    "status": _one_of(("ok", "diverged")),
    "protocol": (
        "an object with a whole number of `samples`",
        lambda value: isinstance(value, dict) and _is_count(value.get("samples")),
    ),
    "data": _TEXT,
    "architecture": _one_of(ARCHITECTURES),
    "latent_dim": _COUNT,
    "method": _one_of(tuple(METHODS)),
    "seed": _COUNT,
    "machine": _TEXT,
}
_SCORES = dict.fromkeys(("validation_nll", "test_nll", "epoch_seconds"), _NUMBER)
_BOUND = dict.fromkeys(("test_gain", "test_gain_error"), _NUMBER)


def checked(record: Record, where: str) -> Record:
    """Returns the record of a sweep's run, or raises an error that starts with `where`."""
    # Tables, such as those of pandas, fill gaps with nulls and turn whole numbers into floats.
    record = {name: value for name, value in record.items() if value is not None}
    rules = dict(_EVERY_RUN)
    if record.get("status") == "ok":
        rules |= _SCORES | (_BOUND if "test_gain" in record else {})
    if missing := [name for name in rules if name not in record]:
        raise ValueError(
            f"{where} lacks {', '.join(f'`{name}`' for name in missing)}. It must be the record "
            "of a run of `keras-lattice sweep`."
        )
    for name, (expected, holds) in rules.items():
        if not holds(record[name]):
            raise ValueError(f"{where}: `{name}` must be {expected}. Received: {record[name]!r}")
    if record["status"] != "ok":
        record = {name: value for name, value in record.items() if name not in _SCORES | _BOUND}
    return record | {name: int(record[name]) for name in ("latent_dim", "seed")}
