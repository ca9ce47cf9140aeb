"""Small files of known vectors, and the reader as the command calls it."""

import numpy as np

from keras_lattice_runtime.vectors._reading import Options, read_files
from tests.runtime.vectors.samples import embeddings

X = embeddings(12, 10)
LISTS = X.tolist()
NAMES = [f"x{i}" for i in range(10)]
TEXTS = [f"Sentence number {i}." for i in range(12)]
TOKENS = np.random.default_rng(0).integers(1, 30000, (12, 9)).tolist()


def table(row="{v}", mark=",", head="", x=X):
    """Writes each vector into the template `row`, with its numbers `v` and its place `i`."""
    return head + "".join(row.format(i=i, v=mark.join(map(str, v))) + "\n" for i, v in enumerate(x))


def without(row, gap=None, values=LISTS):
    return [gap if number == row else value for number, value in enumerate(values)]


def read(path, text=None, keeps_fields=False, **options):
    if text is not None:
        path.write_bytes(text.encode())
    return read_files([path], Options(**options), keeps_fields)[0]


def assert_read(path, text=None, expected=X, **options):
    contents = read(path, text, **options)
    np.testing.assert_array_equal(np.asarray(contents.vectors), expected)
    return contents
