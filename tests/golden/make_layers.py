"""Writes the golden files that every back end must agree with. They are never rewritten.

They were made on TensorFlow, by release 0.1.0.
"""

from pathlib import Path

import keras
import numpy as np

import keras_lattice as kl

LATTICES = ["Z2", "A2", "D4", "D3*", "A3*", "E8", "BW16", "Leech"]
# Beyond 32 bits, which is all that JAX has by default.
SEED, FIRST_INDEX = 2**62 + 11, 2**32 - 2


def priors_model():
    inputs = keras.Input((None, 8))
    latents = kl.DitheredLattice("E8", 0.7, seed=SEED)(inputs)
    rates = [
        kl.LatticePrior("E8", scale=0.7, hidden_units=6, components=2)(latents),
        kl.LatticePrior("E8", "theta", 0.7, max_norm=12)(latents),
        kl.LatticePrior("Z", "laplace", 0.7)(latents),
    ]
    return keras.Model(inputs, [latents, *rates])


def main():
    folder, rng = Path(__file__).parent / "layers_v1", np.random.default_rng(0)
    folder.mkdir()
    answers = {"x": np.float32(rng.normal(size=(3, 2, 8)))}
    model = priors_model()
    for weight in model.trainable_weights:
        weight.assign_add(0.1 * rng.normal(size=weight.shape))
    model.save(folder / "priors.keras")
    for number, output in enumerate(model(answers["x"])):
        answers[f"inference {number}"] = output
    for number, output in enumerate(model(answers["x"], training=True)):
        answers[f"training {number}"] = output
    for name in LATTICES:
        # So far out, float32 arithmetic would give other codes.
        x = answers[f"{name} x"] = np.float32(1e6 * rng.normal(size=(3, kl.get_lattice(name).dim)))
        answers[f"{name} codes"] = kl.DitheredLattice(name, 0.3).encode(x, SEED, FIRST_INDEX)
    np.savez_compressed(folder / "answers.npz", **answers)


if __name__ == "__main__":
    main()
