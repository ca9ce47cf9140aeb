"""The weights that come with the package. A file that names them must always decode.

So no entry is ever changed or removed: better weights are added under a new name.
"""

import json
from importlib import resources
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks

LATEST = "flickr-1"
_FOLDER = resources.files(__package__) / "weights"


def catalogue() -> dict[str, Any]:
    """Returns, by name, the settings, recipe and credit of the weights, and their quantisers."""
    return dict(json.loads((_FOLDER / "catalogue.json").read_text("utf-8")))


def load(name: str, quantizer: str) -> tuple[dict[str, Any], list[np.ndarray], list[np.ndarray]]:
    """Returns a codec's arguments, its network's weights and its entropy model's tables."""
    entry = catalogue()[checks.one_of("name", name, catalogue())]
    checks.one_of("quantizer", quantizer, entry["fingerprints"])
    with (_FOLDER / f"{name}.npz").open("rb") as file, np.load(file) as stored:
        network, tables = (
            [stored[key] for key in sorted(stored) if key.startswith(f"{part} ")]
            for part in ("network", quantizer)
        )
    return {**entry["arguments"], "quantizer": quantizer}, network, tables


def find(fingerprint: bytes) -> tuple[str, str] | None:
    """Returns the name and the quantiser of the shipped weights with that fingerprint."""
    for name, entry in catalogue().items():
        for quantizer, known in entry["fingerprints"].items():
            if known == fingerprint.hex():
                return name, quantizer
    return None
