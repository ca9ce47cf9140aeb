"""Wrote conditions_v1, on PyTorch: a conditional and a categorical model. Never run it again."""

import keras
import numpy as np

import keras_lattice as kl
from tests.common import GOLDEN
from tests.helpers import stripes
from tests.portable.helpers import perturb

if __name__ == "__main__":
    folder = GOLDEN / "conditions_v1"
    folder.mkdir()
    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    cases = {
        "conditional": (
            {"condition_dim": 3},
            {"x": stripes(6, side=4), "condition": rng.normal(size=(6, 3))},
        ),
        "categorical": (
            {"likelihood": kl.likelihoods.Categorical(20)},
            {"x": rng.integers(0, 20, (6, 5), np.int16)},
        ),
    }
    for name, (options, given) in cases.items():
        model = kl.LatticeVAE("D4", 4, width=4, **options)
        model.adapt(given["x"])
        perturb(model).save(folder / f"{name}.keras")
        (folder / f"{name}.klt").write_bytes(model.compress(seed=11, **given))
        codes = model.encode(seed=11, **given)
        means = model.decode(codes, 11, condition=given.get("condition"))
        np.savez(folder / f"{name}.npz", codes=codes, means=means, **given)
