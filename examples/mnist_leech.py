"""Trains our best VAE on binarised MNIST: convolutional, with one Leech lattice point a digit."""

import sys
from typing import Any

import keras
from mnist_common import parse_arguments, write_report

import keras_lattice as kl
from keras_lattice.experiments import training
from keras_lattice.models import _checkpoints as checkpoints

args, digits = parse_arguments(
    "mnist_leech",
    epochs=40,
    long="a deeper, slower model, on shifted digits",
    gaussian="train the matching Gaussian VAE",
)
keras.utils.set_random_seed(0)

options: dict[str, Any] = {
    "latent_dim": 24,
    "architecture": "convolutional",
    "prior": "autoregressive",
}
extras: dict[str, Any] = {}
if args.long:
    from mnist_long import ConvolutionMuon, shift_some  # These need TensorFlow.

    options |= {"depth": 2, "prior_options": {"hidden_units": 512}}
    schedule = training.Schedule(args.epochs, 3e-3, weight_decay=0.15, rate_warmup=0.1)
    extras = {"make_optimizer": ConvolutionMuon, "augment": shift_some}
else:
    schedule = training.Schedule(args.epochs, 3e-3, weight_decay=0.2)

with training.default_strategy().scope():
    model = kl.GaussianVAE(**options) if args.gaussian else kl.LatticeVAE("Leech", **options)

# `train` compiles and fits the model, which mnist_e8.py spells out. If you stop this script and
# start it again, it goes on from the checkpoint.
checkpoint = args.out / "checkpoint"
try:
    history = training.train(model, digits, schedule, verbose=2, checkpoint=checkpoint, **extras)
except FileExistsError as error:
    sys.exit(f"error: {error}")

if args.long:
    # The model is saved with one of Keras's own optimisers, so that it loads without mnist_long.py.
    with model.distribute_strategy.scope():
        model.compile("adam", jit_compile=False)
        model.optimizer.build(model.trainable_variables)
model.save(args.out / "model.keras")
if keras.backend.backend() == "tensorflow":
    model.export(args.out / "saved_model")
write_report(model, digits, history, args.out)
checkpoints.remove(checkpoint)
