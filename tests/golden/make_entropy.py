"""Writes the golden files of the entropy model's format. Existing ones are never rewritten."""

import keras
import numpy as np

import keras_lattice as kl
from keras_lattice.entropy.trellis import PARITY_CHECKS
from keras_lattice_runtime.entropy._header import VERSION
from tests.common import GOLDEN, latents
from tests.helpers import perturb

SETTINGS = [
    (name, states, distribution)
    for distribution in ("normal", "laplace")
    for name, states in [
        ("E8", 32),
        ("Z", 32),
        ("round", 32),
        *(("trellis", n) for n in PARITY_CHECKS),
    ]
]


def main():
    folder = GOLDEN / f"entropy_v{VERSION}"
    folder.mkdir()
    y, loc, scale = latents((2, 30, 4), 0.05, 80)
    y[0, 0, :2], mask = [200, -30_000], np.arange(30)[:, None] % 7 > 0
    answers = {"y": y, "loc": loc, "scale": scale, "mask": mask}
    for setting in SETTINGS:
        layer = kl.LatticeEntropyModel(*setting)
        answers[f"{setting} bytes"] = np.frombuffer(layer.compress(y, loc, scale, mask, 0.9), "u1")
        answers[f"{setting} values"] = layer(y, loc, scale, mask=mask, step=0.9)[0]

    inputs, layer = keras.Input((None, 4)), kl.LatticeEntropyModel(states=8)
    model = perturb(keras.Model(inputs, layer(inputs)))
    long = latents((1, 300, 4), 0.5, 3)[0]
    layer.adapt(long)
    model.save(folder / "adapted.keras")
    answers |= {
        "adapted bytes": np.frombuffer(layer.compress(long), "u1"),
        "adapted values": model(long)[0],
    }
    np.savez_compressed(folder / "answers.npz", **answers)


if __name__ == "__main__":
    main()
