"""Turns the other fields of a file's records into the ids and metadata of a store."""

import base64
import datetime
import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading._contents import Contents, RecordError, listed

_USUAL_IDS = ("id", "_id", "custom_id", "uuid")
# What the decoder puts in the place of a byte that is not of the file's encoding.
_UNDECODED = re.compile("[\udc80-\udcff]")


class Labels(NamedTuple):
    """The id and the metadata of each record. A file may have no field of ids."""

    id_field: str | None
    ids: list[str | int] | None
    metadata: list[dict[str, Any]]


def labels_of(
    contents: Contents, id_field: str | None, numbers: Sequence[str], kept: Sequence[str] | None
) -> Labels:
    """Returns the ids and the metadata.

    Args:
        contents: What was read, with its fields.
        id_field: The field of ids. By default it is one named `id` or the like, if there is one.
        numbers: The fields whose text stands for numbers. All other text stays text.
        kept: The fields to keep as metadata, or None for all.
    """
    names = list(dict.fromkeys(name for _, fields in contents.fields for name in fields))
    for flag, asked in (("id", [id_field]), ("numbers", numbers), ("fields", kept or ())):
        for name in asked:
            if name is not None and name not in names:
                has = f"It has {listed(map(repr, names), 10)}" if names else "It has no fields"
                raise ValueError(f"nothing in it is named {name!r}, as --{flag} asks. {has}")
    usual = (name for wanted in _USUAL_IDS for name in names if name.lower() == wanted)
    id_field = next(usual, None) if id_field is None else id_field
    wanted = set(names if kept is None else kept) - {id_field}
    places: dict[str | int, str] = {}
    metadata = []
    for place, fields in contents.fields:
        own = fields | {
            name: _number(fields[name], name, place) for name in numbers if name in fields
        }
        metadata.append(_plain({name: own[name] for name in own if name in wanted}, place))
        if id_field is not None:
            id = _id(own.get(id_field), id_field, place)
            if id in places:
                fault = f"repeats the id {id!r} of {places[id]}. Name another field with --id"
                raise RecordError(place, fault)
            places[id] = place
    return Labels(id_field, None if id_field is None else list(places), metadata)


def _id(value: Any, name: str, place: str) -> str | int:
    # MongoDB writes its ids so.
    id = _plain(value["$oid"] if isinstance(value, dict) and "$oid" in value else value, place)
    if isinstance(id, bool) or not isinstance(id, str | int) or id == "":
        raise RecordError(place, f"has {json.dumps(id)[:40]} in {name!r}, where an id should be")
    return id


def _number(value: Any, name: str, place: str) -> Any:
    if not isinstance(value, str):
        return value
    if cells.is_missing(value):
        return None
    if not cells.is_number(value) or "," in value:
        raise RecordError(place, f"has {value[:40]!r} in {name!r}, where a number should be")
    return (
        int(value.replace(cells.MINUS, "-")) if cells.is_integer(value) else cells.value_of(value)
    )


def _plain(value: Any, place: str) -> Any:
    """Returns the value as JSON would hold it. What JSON lacks, such as a date, becomes text."""
    if isinstance(value, str):
        if not value.isascii() and _UNDECODED.search(value):
            fault = "has text that is not UTF-8. Name its encoding, as in --encoding cp1252"
            raise RecordError(place, fault)
        return value
    if isinstance(value, dict):
        return {_plain(str(name), place): _plain(item, place) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, place) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        # NaN is how pandas says that a value is missing.
        return None if math.isnan(value) else str(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**63 else str(value)
    return value if value is None or isinstance(value, float) else str(value)
