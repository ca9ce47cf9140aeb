"""Compresses the lower half of each digit, with and without the upper half as its condition."""

import keras
import numpy as np
from common import parse

import keras_lattice as kl

BATCH_SIZE = 200

args, digits = parse("binarized_mnist", epochs=10, likelihood="bernoulli")
upper, lower = np.split(digits.train, 2, axis=1)
test_upper, test_lower = np.split(digits.test, 2, axis=1)
steps = args.epochs * -(-len(lower) // BATCH_SIZE)

for name, condition, test_condition in (
    ("alone", None, None),
    ("given the upper halves", upper, test_upper),
):
    keras.utils.set_random_seed(0)
    size = None if condition is None else condition[0].size
    model = kl.LatticeVAE("E8", latent_dim=16, condition_dim=size, warmup_steps=steps // 5)
    model.adapt(lower)
    learning_rate = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 50, warmup_target=1e-2, warmup_steps=steps // 50
    )
    model.compile(keras.optimizers.Adam(learning_rate), jit_compile=model.supports_jit)
    model.fit(lower, condition, batch_size=BATCH_SIZE, epochs=args.epochs, verbose=0)

    # The reader has the upper halves already, so they are not in the file.
    compressed = model.compress(test_lower, condition=test_condition)
    assert np.array_equal(model.decompress(compressed, condition=test_condition), test_lower)
    print(f"{len(test_lower):,} lower halves, {name}: {len(compressed):,} bytes", flush=True)
