"""TensorFlow Probability distributions over lattices, and the laws behind them."""

from keras_lattice.distributions.laplace_law import LaplaceLaw
from keras_lattice.distributions.laplace_minus_uniform import LaplaceMinusUniform
from keras_lattice.distributions.lattice_pmf import LatticeLaw, LatticePMF
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.distributions.sampled_density import sampled_log_density
from keras_lattice.distributions.sequential_law import SequentialLaw
from keras_lattice.distributions.theta_law import ThetaLaw

__all__ = [
    "LaplaceLaw",
    "LaplaceMinusUniform",
    "LatticeLaw",
    "LatticePMF",
    "LogisticMixture",
    "SequentialLaw",
    "ThetaLaw",
    "sampled_log_density",
]
