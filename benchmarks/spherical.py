"""`SphericalTokenizer("Leech")` beside a search of all its 196,560 words, on any back end."""

import keras
import numpy as np
from keras import ops
from measure import median_seconds

import keras_lattice as kl
from keras_lattice_runtime._markdown import markdown

COUNTS = (4096, 256)
# The brute force takes the words a block at a time, so that their scores stay in the cache.
VECTORS_PER_BLOCK, WORDS_PER_BLOCK = 128, 3024


def brute_force(x: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Returns each vector's best word, by matrix products in NumPy."""
    blocks = np.ascontiguousarray(words.reshape(-1, WORDS_PER_BLOCK, 24).swapaxes(1, 2))
    tokens = []
    for part in np.split(x, len(x) // VECTORS_PER_BLOCK):
        best = np.argmax([(part @ block).max(1) for block in blocks], 0)
        inside = [
            np.argmax(vector @ blocks[block]) for vector, block in zip(part, best, strict=True)
        ]
        tokens.append(best * WORDS_PER_BLOCK + inside)
    return np.concatenate(tokens)


def measure(count: int, words: np.ndarray) -> list[str]:
    x = np.random.default_rng(0).standard_normal((count, 24), np.float32)
    layer, tensor = kl.SphericalTokenizer("Leech"), ops.convert_to_tensor(x)
    calls = [lambda: brute_force(x, words), lambda: ops.convert_to_numpy(layer(tensor)[1])[:, 0]]
    if keras.backend.backend() != "torch":
        model = keras.Sequential([keras.Input((24,)), layer, keras.layers.Lambda(lambda y: y[1])])
        model.compile(jit_compile=True)
        calls.append(lambda: model.predict_on_batch(tensor)[:, 0])
    expected, *found = (call() for call in calls)
    agreeing = min(np.count_nonzero(tokens == expected) for tokens in found)
    times = median_seconds(calls, rounds=5)
    cells = [f"{1e6 * time / count:,.1f} ({time / times[0]:.3f})" for time in times]
    return [f"{count:,}", f"{agreeing:,}", *cells]


def main() -> None:
    layer = kl.SphericalTokenizer("Leech")
    words = ops.convert_to_numpy(layer.detokenize(np.arange(layer.vocabulary_size)[:, None]))
    rows = [measure(count, words) for count in COUNTS]
    header = ["vectors", "same token", "brute force, µs a vector", "eager", "XLA"]
    print(markdown(header[: len(rows[0])], rows))


if __name__ == "__main__":
    main()
