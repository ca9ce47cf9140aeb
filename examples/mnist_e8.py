"""Trains an E8 lattice VAE on binarised MNIST, then evaluates, compresses with and exports it.

It runs on TensorFlow. With KERAS_BACKEND=jax or torch, it does all but the export on those.
"""

import keras
import numpy as np
from mnist_common import parse_arguments, write_report

import keras_lattice as kl
from keras_lattice.experiments.training import EpochMonitor, batches, default_strategy

BATCH_SIZE = 200

# The data: arrays of 28x28 bits, from TFDS or from a file.

args, digits = parse_arguments("mnist_e8", epochs=30)
keras.utils.set_random_seed(0)
training_batches = batches(digits.train, BATCH_SIZE, shuffle=True)
steps = args.epochs * len(training_batches)

# The devices: on TensorFlow several GPUs share each batch. One device is faster alone, under XLA.

strategy = default_strategy()

# The model: a digit becomes four points of E8, and a learned prior gives their code length.
# That length's weight rises from 0 at first, which keeps all four in use.

with strategy.scope():
    model = kl.LatticeVAE("E8", latent_dim=32, prior="autoregressive", warmup_steps=steps // 5)
    model.adapt(digits.train)
    learning_rate = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 50, warmup_target=1e-2, warmup_steps=steps // 50
    )
    optimizer = keras.optimizers.Adam(learning_rate, weight_decay=0.1)
    optimizer.exclude_from_weight_decay(
        [weight for weight in model.trainable_weights if "kernel" not in weight.name]
    )
    alone = strategy.num_replicas_in_sync == 1
    model.compile(optimizer, jit_compile=model.supports_jit, steps_per_execution=50 if alone else 1)

# Training is differentiable. Validation and the test use really quantised codes.

history = model.fit(
    training_batches,
    validation_data=digits.validation,
    validation_batch_size=1000,
    epochs=args.epochs,
    shuffle=False,
    callbacks=[EpochMonitor()],
    verbose=2,
)
scores = model.evaluate(digits.test, batch_size=1000, return_dict=True, verbose=0)
print(f"\nA test digit costs {scores['loss']:.2f} nats, {scores['rate']:.2f} of them for its code.")

# The same model writes real bytes, and reads them back without loss.

compressed = model.compress(digits.test)
assert np.array_equal(model.decompress(compressed), digits.test)
print(f"The {len(digits.test):,} test digits compress to {len(compressed):,} bytes.")

# Keep it for Keras, and export it for TensorFlow Serving.

model.save(args.out / "model.keras")
if keras.backend.backend() == "tensorflow":
    model.export(args.out / "saved_model")
write_report(model, digits, history.history, args.out)
