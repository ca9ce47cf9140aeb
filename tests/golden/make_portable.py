"""Wrote portable_v1, on TensorFlow. Those files are never made again."""

import keras
import numpy as np

import keras_lattice as kl
from tests.common import GOLDEN
from tests.helpers import perturb


def main():
    folder, rng = GOLDEN / "portable_v1", np.random.default_rng(0)
    folder.mkdir()
    x, rows = keras.Input((24,)), keras.Input((), dtype="int32")
    table = keras.layers.Embedding(20, 16, weights=rng.normal(size=(20, 16)))
    outputs = [
        *kl.FSQ((8, 5, 5, 5))(x),
        *kl.FSQ((8, 5, 2), preserve_symmetry=True, blocks=2)(x),
        *kl.SphericalTokenizer("Leech")(x),
        *kl.SphericalTokenizer("binary", 12)(x),
        *kl.LatticeTokenizer(levels=(8, 8, 4, 4, 4, 4, 2, 2))(x),
        kl.GDN()(x),
        kl.CompressedEmbedding.from_embedding(table, 10)(rows),
    ]
    model = perturb(keras.Model([x, rows], outputs), size=0.1)
    model.save(folder / "layers.keras")
    answers = {"x": np.float32(rng.normal(size=(20, 24))), "rows": np.arange(20, dtype="int32")}
    answers["x"][:4, :2] *= 10  # So that every shape of Leech word turns up.
    for number, output in enumerate(model([answers["x"], answers["rows"]])):
        answers[f"output {number}"] = output
    np.savez_compressed(folder / "answers.npz", **answers)


if __name__ == "__main__":
    main()
