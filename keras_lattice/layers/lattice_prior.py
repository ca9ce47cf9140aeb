"""The code length of dithered lattice points."""

from typing import Any

import tensorflow as tf

from keras_lattice import checks
from keras_lattice.distributions import LatticePMF, SequentialLaw
from keras_lattice.distributions.laplace_law import require_cubic
from keras_lattice.distributions.sequential_law import with_zero_flag
from keras_lattice.distributions.theta_law import check_threshold
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.layers.base import LatticeLayer, Scale, Shape, clear_masked, serializable
from keras_lattice.networks.laplace_weights import LaplaceWeights
from keras_lattice.networks.mixture_network import MixtureNetwork
from keras_lattice.networks.theta_weights import ThetaWeights

KINDS = ("autoregressive", "factorized", "laplace", "theta")


@serializable
class LatticePrior(LatticeLayer):
    """Learns `p(z | u)`, and gives the code length `-log p(z | u)` in nats.

    Its input is the output of a `DitheredLattice`, `z - u`, which determines both `z` and `u`.
    The last axis is one code; positions along the other axes are coded independently.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        kind: `"autoregressive"` or `"factorized"` (a `SequentialLaw`), `"laplace"` (Z and Zn
            only), or `"theta"` (by shell; it has no useful gradient for an encoder).
        scale: The step Δ of the `DitheredLattice`, if that is fixed.
        components: Sequential kinds: logistics in each coordinate's mixture.
        hidden_units: Autoregressive: the network's width. By default 10 a coordinate, up to 512.
        zero_flag: Sequential kinds: whether to mix in a learned probability that a block is
            the origin, which makes unused blocks free.
        threshold: Theta: points below this squared norm get probabilities that depend on the
            dither. By default the largest up to 5 that takes in at most 512 points.
        max_norm: Theta: shells below this squared norm have a logit; a tail covers the rest.

    Call arguments:
        inputs: `(..., blocks * dim)`.
        scale: The step Δ, `(blocks,)` or `(..., blocks)`, if it is learned.
        training: The value is the same either way. In training the gradient ignores the zero
            flag's plateau, so that it pulls on the encoder everywhere.
        mask: Optional, `(...)`. Masked positions cost nothing.

    Example:
        >>> latents = kl.DitheredLattice("E8")(np.zeros((3, 5, 16)))
        >>> kl.LatticePrior("E8")(latents).shape
        TensorShape([3, 5])
    """

    def __init__(
        self,
        lattice: str | Lattice,
        kind: str = "autoregressive",
        scale: Scale = 1.0,
        components: int = 4,
        hidden_units: int | None = None,
        zero_flag: bool = True,
        threshold: int | None = None,
        max_norm: int = 128,
        **kwargs: Any,
    ) -> None:
        super().__init__(lattice, scale, **kwargs)
        self.kind = checks.one_of("kind", kind, KINDS)
        self.components = checks.integer("components", components)
        self.hidden_units = (
            None if hidden_units is None else checks.integer("hidden_units", hidden_units)
        )
        self.zero_flag = zero_flag
        self.max_norm = checks.integer("max_norm", max_norm, 2, 4096)
        self.threshold = threshold
        common: dict[str, Any] = {"dtype": self.dtype_policy, "name": "parameters"}
        if kind == "laplace":
            require_cubic(self.lattice)
            self.parameters: Any = LaplaceWeights(**common)
        elif kind == "theta":
            self.threshold = check_threshold(self.lattice, threshold, self.max_norm)
            self.parameters = ThetaWeights(self.lattice, self.threshold, self.max_norm, **common)
        else:
            self.parameters = MixtureNetwork(
                kind == "autoregressive", self.components, self.hidden_units, zero_flag, **common
            )

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.parameters.build(input_shape)

    def call(
        self, inputs: tf.Tensor, scale: Any = None, training: bool | None = False, mask: Any = None
    ) -> tf.Tensor:
        inputs = self._prepare(inputs, mask)
        grid = ProductLattice(self.lattice, self._steps(scale))
        points = tf.stop_gradient(grid.nearest(inputs))
        law = self.parameters.law()
        if training and isinstance(law, SequentialLaw):
            smooth, flag_logits = law.block_terms(grid, inputs)
            frozen = tf.stop_gradient(smooth)
            exact = with_zero_flag(grid, points, frozen, flag_logits)
            log_mass = tf.reduce_sum(exact + (smooth - frozen), -1)
        else:
            log_mass = law.log_mass(grid, points, points - inputs)
        return clear_masked(-log_mass, mask)

    def distribution(self, dither: Any, scale: Any = None) -> LatticePMF:
        """Returns the learned `p(z | u)` for a dither shaped `(..., blocks * dim)`."""
        dither = self._prepare(dither)
        return LatticePMF(self.lattice, self.parameters.law(), dither, self._steps(scale))

    def _steps(self, scale: Any) -> tf.Tensor:
        if scale is None:
            return self.scale
        scale = tf.cast(checks.as_tensor("scale", scale), self.compute_dtype)
        if scale.shape[-1:].num_elements() not in (1, self.blocks):
            raise checks.invalid("scale.shape[-1]", f"1 or {self.blocks}", scale.shape[-1])
        return scale * tf.ones([self.blocks], self.compute_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[:-1]

    def get_config(self) -> dict[str, Any]:
        names = ("kind", "components", "hidden_units", "zero_flag", "threshold", "max_norm")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
