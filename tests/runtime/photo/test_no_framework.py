"""The photo codec in a process of its own."""

import platform

import numpy as np
import pytest
from PIL import Image

from tests.common import ELSEWHERE, GOLDEN, run_python
from tests.photo.samples import photo

COMMANDS = """
import sys
from keras_lattice_cli import main

for command in sys.argv[1:]:
    assert main(command.split()) == 0, command
loaded = {"keras_lattice", "keras", "tensorflow", "jax", "torch"}.intersection(sys.modules)
assert not loaded, loaded
"""


@pytest.mark.slow
def test_no_photo_command_but_training_loads_a_framework(tmp_path):
    Image.fromarray(photo(16, 24)).save(tmp_path / "a.png")
    (tmp_path / "own.keras").write_bytes((GOLDEN / "photo_v1" / "own.keras").read_bytes())
    commands = [
        "photo encode a.png a.klp",
        "photo decode a.klp b.png",
        "photo encode a.png own.klp --model own.keras",
        "photo decode own.klp c.png --model own.keras",
        "photo compare a.png --model own.keras",
        "info a.klp",
    ]
    run_python("-c", COMMANDS, *commands, cwd=tmp_path, KERAS_BACKEND="torch")
    assert (tmp_path / "comparison" / "table.md").is_file()


@pytest.mark.slow
def test_a_file_decodes_to_the_same_pixels_on_the_plainest_processor(codec, tmp_path, rng):
    # Noise beside black drives the activations to their limits.
    pixels = photo(120, 150)
    pixels[:40], pixels[:30, :70] = 0, 255 * rng.integers(2, size=(30, 70, 3))
    data = codec.compress(pixels, 100)
    (tmp_path / "a.klp").write_bytes(data)
    # Numba then uses only the instructions that every processor of this family has.
    settings = {"NUMBA_CPU_NAME": "generic"} if platform.machine() == "x86_64" else {}
    settings |= {**ELSEWHERE, "NUMBA_BOUNDSCHECK": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    run_python("-c", COMMANDS, "photo decode a.klp a.png", cwd=tmp_path, **settings)
    np.testing.assert_array_equal(Image.open(tmp_path / "a.png"), codec.decompress(data))
