"""Writes the golden files of the tokenizer's `levels`. Existing ones are never rewritten."""

import keras
import numpy as np

import keras_lattice as kl
from tests.common import GOLDEN

# Each construction, on both sides of where one gives way to the other.
LEVELS = [
    *[
        (7,),
        (3, 11),
        (3, 12),
        (8, 5, 5, 5),
        (9,) * 5,
        (5,) * 6,
        (5, 5, 5, 5, 5, 4),
        (5,) * 7,
        (4,) * 7,
    ],
    *[(8, 8, 4, 4, 4, 4, 2, 2), (8, 7, 4, 4, 4, 4, 2, 2), (4,) * 17],
]


def main():
    folder, rng, answers = GOLDEN / "levels_v1", np.random.default_rng(0), {}
    folder.mkdir()
    for levels in LEVELS:
        layer = kl.LatticeTokenizer(levels=levels, stages=2)
        answers[f"{levels} words"], answers[f"{levels} tokens"] = layer(
            rng.normal(size=(8, len(levels)))
        )
    layer = kl.LatticeTokenizer(levels=(8, 5, 5, 5), blocks=2, stages=2)
    inputs, tokens = keras.Input((6,)), keras.Input((4,), dtype="int32")
    keras.Model(inputs, layer(inputs)[1]).save(folder / "encoder.keras")
    keras.Model(tokens, layer.detokenize(tokens)).save(folder / "decoder.keras")
    answers["x"] = np.float32(rng.normal(size=(5, 6)))
    answers["quantized"], answers["tokens"] = layer(answers["x"])
    np.savez_compressed(folder / "answers.npz", **answers)


if __name__ == "__main__":
    main()
