"""Autoencoders that differ only in their bottleneck."""

from keras_lattice.models import likelihoods
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.models.concrete_vae import ConcreteVAE
from keras_lattice.models.gaussian_vae import GaussianVAE
from keras_lattice.models.lattice_vae import LatticeVAE
from keras_lattice.models.vq_vae import VQVAE

__all__ = [
    "VQVAE",
    "Autoencoder",
    "ConcreteVAE",
    "GaussianVAE",
    "LatticeVAE",
    "Relaxation",
    "likelihoods",
]
