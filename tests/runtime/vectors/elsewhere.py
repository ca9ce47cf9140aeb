"""Checks that a processor, real or emulated, gives the golden codes, scores and rows.

python -m tests.runtime.vectors.elsewhere
"""

from pathlib import Path

import numpy as np

import keras_lattice_runtime as rt
from keras_lattice_runtime import _lanes

GOLDEN = Path(__file__).parents[2] / "golden"


def results(codec):
    """Encodes and searches whole numbers, which every machine makes alike."""
    x = np.arange(600 * codec.dim).reshape(600, -1) ** 2 % 1009 - 504
    codes = codec.encode(x[10:] / 1024)
    scores, rows = codec.search(x[:10], codes)
    probed = codec.search(x[:10], codes, probes=2, allowed=np.arange(590) % 3 > 0)[1]
    return {"more_codes": codes, "scores": scores, "rows": rows, "probed": probed}


def check():
    for version in (1, 2):
        codec = rt.VectorCodec.load(GOLDEN / f"vectors_v{version}/codec.kvc")
        expected = np.load(GOLDEN / f"vectors_v{version}/expected.npz")
        np.testing.assert_array_equal(codec.encode(expected["x"]), expected["codes"])
    for name, found in results(codec).items():
        np.testing.assert_array_equal(found, expected[name], name)


if __name__ == "__main__":
    check()
    print(f"The same, with {_lanes.SHUFFLE or 'the plain loop'}.")
