"""Probabilities of lattice points.

The laws hold the mathematics, and run on every back end. The TensorFlow Probability distributions
are thin shells over them. Those need TensorFlow.
"""

from keras_lattice._backend import support
from keras_lattice.distributions.laplace_law import LaplaceLaw
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.distributions.sampled_density import sampled_log_density
from keras_lattice.distributions.sequential_law import SequentialLaw
from keras_lattice.distributions.theta_law import ThetaLaw

__all__ = ["LaplaceLaw", "LogisticMixture", "SequentialLaw", "ThetaLaw", "sampled_log_density"]

if support.is_tensorflow():
    from keras_lattice.distributions.laplace_minus_uniform import LaplaceMinusUniform
    from keras_lattice.distributions.lattice_pmf import LatticeLaw, LatticePMF

    __all__ += ["LaplaceMinusUniform", "LatticeLaw", "LatticePMF"]
else:
    __getattr__ = support.refuse(__name__, ["LaplaceMinusUniform", "LatticeLaw", "LatticePMF"])
