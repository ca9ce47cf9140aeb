"""Trains the best recipe on binarised MNIST: one Leech vector, and convolutional networks."""

import keras
from mnist_common import parse_arguments, write_report

import keras_lattice as kl
from keras_lattice.experiments import training

args, digits = parse_arguments("mnist_leech", epochs=40)
keras.utils.set_random_seed(0)

with training.default_strategy().scope():
    model = kl.LatticeVAE("Leech", latent_dim=24, architecture="convolutional")

# `train` compiles and fits as mnist_e8.py does in full.
schedule = training.Schedule(args.epochs, learning_rate=3e-3, weight_decay=0.2)
history = training.train(model, digits, schedule, verbose=2)

model.save(args.out / "model.keras")
model.export(args.out / "saved_model")
write_report(model, digits, history, args.out)
