"""The nested boxes of which AVIF and JPEG 2000 files are made."""

from collections.abc import Iterator


def boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yields the kind and the body of each box that lies directly in `data`."""
    while len(data) >= 8:
        size, start = int.from_bytes(data[:4], "big"), 8
        # A size of 1 is followed by a longer one, and a size of 0 means all the rest.
        if size == 1:
            size, start = int.from_bytes(data[8:16], "big"), 16
        size = size or len(data)
        if size < start:
            return
        yield bytes(data[4:8]), data[start:size]
        data = data[size:]


def find(data: memoryview, *kinds: bytes) -> memoryview:
    """Returns the body of the box at that path, which is empty if there is none."""
    for wanted in kinds:
        data = next((body for kind, body in boxes(data) if kind == wanted), data[:0])
    return data
