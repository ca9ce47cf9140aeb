"""The way from the top of a JSON value down to its vectors.

A route is a series of steps. Each is a field's name, a position in a list, or `EACH`, which goes
through a whole list. Once a route is chosen, everything along it must lead to a vector.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading._contents import HEAD, RecordError

EACH = None
Route = tuple[str | int | None, ...]
Found = Iterator[tuple[str, Any, dict[str, Any]]]

# Chroma and the like keep these lists beside a list of vectors.
_SINGULARS = {"ids": "id", "documents": "document", "texts": "text", "metadatas": "metadata"}


def leaves(value: Any, route: Route = ()) -> Iterator[tuple[Route, Any]]:
    """Yields each value that holds no records, and the route to it."""
    if isinstance(value, dict) and not cells.is_spark_vector(value):
        for name, item in value.items():
            yield from leaves(item, (*route, name))
    elif isinstance(value, list) and not _is_flat(value):
        is_row = _is_row(value)
        for index, item in enumerate(value[:HEAD]):
            yield from leaves(item, (*route, index if is_row else EACH))
    else:
        yield route, value


def name_of(route: Route) -> str:
    """Writes a route as `data[].embedding`."""
    steps = ("[]" if step is EACH else f".{_field(step)}" for step in route)
    return "".join(steps).removeprefix(".")


def by_name(values: Mapping[Route, Sequence[Any]]) -> dict[str, Route]:
    """Names the routes. One that stops short of another only shows where a record has a gap."""
    inner = {route[:end] for route in values for end in range(len(route))}
    return {
        name_of(route): route
        for route, found in values.items()
        if route not in inner or any(map(cells.is_vector, found))
    }


class Walk:
    """Follows one route through every document."""

    def __init__(self, route: Route, keeps_fields: bool, allows_several: bool) -> None:
        self._route, self._keeps_fields = route, keeps_fields
        name = name_of(route).strip("[]")
        # `embeddings` is a batch. Several vectors under `embedding` may be one for each token.
        self._allows_several = allows_several or not name or name.endswith(("s", "data"))
        self.first_batch: str | None = None

    def through(self, documents: Iterable[tuple[str, Any]]) -> Found:
        """Yields the place of each value at the route's end, the value, and the fields round it."""
        for place, document in documents:
            yield from self._descend(document, self._route, place, {}, {})

    def _descend(
        self, value: Any, route: Route, place: str, fields: dict[str, Any], beside: dict[str, Any]
    ) -> Found:
        if not route:
            yield place or "the file", value, fields
        elif route[0] is EACH:
            yield from self._each(value, route[1:], place, fields, beside)
        else:
            record = dict(enumerate(value)) if isinstance(value, list) else value
            if not isinstance(record, dict) or route[0] not in record:
                raise self._no_vector(place)
            others = {_field(name): item for name, item in record.items() if name != route[0]}
            if route[1:2] != (EACH,):
                # What a whole file has round its records, such as a status, is no field of theirs.
                if place or EACH not in route:
                    fields = self._merged(fields, others)
                others = {}
            yield from self._descend(record[route[0]], route[1:], place, fields, others)

    def _each(
        self, items: Any, route: Route, place: str, fields: dict[str, Any], beside: dict[str, Any]
    ) -> Found:
        if not isinstance(items, list) or not items or cells.is_number(items[0]):
            raise self._no_vector(place)
        parallel = {}
        if not route:
            lists = {name: item for name, item in beside.items() if isinstance(item, list)}
            for name in lists.keys() & {*_SINGULARS, *_SINGULARS.values()}:
                if len(lists[name]) != len(items):
                    fault = f"has {len(lists[name]):,} in {name!r}, but {len(items):,} vectors"
                    raise RecordError(place or "the file", fault)
            parallel = {name: item for name, item in lists.items() if len(item) == len(items)}
        if place and len(items) > 1:
            if not route and not self._allows_several:
                fault = f"has {len(items)} vectors. To make each a row, pass --key"
                raise RecordError(place, f"{fault} '{name_of(self._route)}'")
            self.first_batch = self.first_batch or place
        shared = {name: item for name, item in beside.items() if name not in parallel}
        fields = self._merged(fields, shared) if place else fields
        for index, item in enumerate(items):
            own = {_SINGULARS.get(name, name): values[index] for name, values in parallel.items()}
            inner = f"item {index + 1} of {place}" if place else f"item {index + 1}"
            where = place if place and len(items) == 1 else inner
            yield from self._descend(item, route, where, self._merged(fields, own), {})

    def _merged(self, fields: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
        return fields | more if self._keeps_fields else fields

    def _no_vector(self, place: str) -> RecordError:
        name = name_of(self._route)
        where = f" in {name!r}" if name.strip("[]") else ""
        return RecordError(place or "the file", f"has no vector{where}")


def _field(step: str | int) -> str:
    return step if isinstance(step, str) else f"column_{step + 1}"


def _is_flat(items: list[Any]) -> bool:
    """Tells whether a list is one value, such as a vector or some tags, and no list of records."""
    for item in items[:HEAD]:
        if isinstance(item, list | dict):
            return False
        if isinstance(item, str) and (cells.is_vector(item) or binary.is_encoded(item)):
            return False
    return True


def _is_row(items: list[Any]) -> bool:
    """Tells whether a list is one record, such as `["text", [0.1, 0.2]]`."""
    scalars = [item for item in items[:HEAD] if not isinstance(item, list | dict | None)]
    return 0 < len(items) - len(scalars) <= 2 and any(_is_flat([s]) for s in scalars)
