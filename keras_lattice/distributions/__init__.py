"""Probabilities of lattice points.

The laws hold the mathematics, and run on every back end. The TensorFlow Probability distributions
are thin shells over them. Those, and all sampling, need TensorFlow.
"""

from keras_lattice import backend
from keras_lattice.distributions.laplace_law import LaplaceLaw
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.distributions.sequential_law import SequentialLaw
from keras_lattice.distributions.theta_law import ThetaLaw

__all__ = ["LaplaceLaw", "LogisticMixture", "SequentialLaw", "ThetaLaw"]

if backend.is_tensorflow():
    from keras_lattice.distributions.laplace_minus_uniform import LaplaceMinusUniform
    from keras_lattice.distributions.lattice_pmf import LatticeLaw, LatticePMF
    from keras_lattice.distributions.sampled_density import sampled_log_density

    __all__ += ["LaplaceMinusUniform", "LatticeLaw", "LatticePMF", "sampled_log_density"]
else:
    _NAMES = ("LaplaceMinusUniform", "LatticeLaw", "LatticePMF", "sampled_log_density")
    _MODULES = ("laplace_minus_uniform", "lattice_pmf", "parameters", "sampled_density")
    __getattr__ = backend.refuse(__name__, (*_NAMES, *_MODULES, "_sampling", "_shell_sampling"))
