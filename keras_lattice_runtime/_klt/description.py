"""What can be told about a `.klt` file without its model."""

import math
from pathlib import Path
from typing import Any

from keras_lattice_runtime._klt.container import Content, read_header


def describe(path: Path) -> dict[str, Any]:
    """Returns what `keras-lattice info` prints."""
    with path.open("rb") as file:
        header = read_header(file)
    size, values = path.stat().st_size, math.prod(header.shape)
    is_colour = header.content != Content.CODES and len(header.shape) == 4
    pixels = math.prod(header.shape[:3]) if is_colour else values
    return {
        "content": header.content.name.lower(),
        "model": header.fingerprint.hex(),
        "shape": list(header.shape),
        "dtype": str(header.dtype),
        "seed": header.seed,
        "effort": header.effort,
        "chunks": header.chunk_count,
        "bytes": size,
        "bits_per_pixel": round(8 * size / pixels, 5) if pixels else None,
    }
