"""The code length of dithered lattice points."""

from typing import Any

import numpy as np

from keras_lattice import _backend, checks, distributions
from keras_lattice._backend import Tensor, constant_like, exporting, ops
from keras_lattice._base.layer import Shape, serializable
from keras_lattice.distributions import SequentialLaw
from keras_lattice.distributions.laplace_law import require_cubic
from keras_lattice.distributions.sequential_law import with_zero_flag
from keras_lattice.distributions.theta_law import check_threshold
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.layers.base import LatticeLayer, Scale, broadcast_mask, clear_masked
from keras_lattice.networks.laplace_weights import LaplaceWeights
from keras_lattice.networks.mixture_network import MixtureNetwork
from keras_lattice.networks.theta_weights import ThetaWeights

KINDS = ("autoregressive", "factorized", "laplace", "theta")


@serializable
class LatticePrior(LatticeLayer):
    """Learns the probabilities of a `DitheredLattice`'s points, and gives their code lengths.

    The input is that layer's output `z - u`, which determines both the point `z` and the dither
    `u`. The output is `-log p(z | u)` in nats (a nat is 1.44 bits). The channels of one position
    make one code, and positions are coded independently.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        kind: `"autoregressive"` predicts each coordinate from the earlier ones, and `"factorized"`
            does not. `"laplace"` is for Z and Zn only. `"theta"` goes by a point's squared norm,
            and has no useful gradient for an encoder.
        scale: The step Δ of the `DitheredLattice`, if that is fixed.
        components: For the first two kinds, the number of logistics in each coordinate's mixture.
        hidden_units: For `"autoregressive"`, the network's width. By default it is 10 for each
            coordinate, up to 512.
        zero_flag: For the first two kinds, whether to mix in a learned probability that a block is
            the origin. That makes unused blocks free.
        threshold: For `"theta"`, points below this squared norm get probabilities that depend on
            the dither. By default it is the largest, up to 5, that takes in at most 512 points.
        max_norm: For `"theta"`, each squared norm below this has a logit. A tail covers the rest.
        data_format: `"channels_last"`, the default, or `"channels_first"`. A keyword argument.

    Call arguments:
        inputs: `(..., blocks * dim)`, or `(batch, blocks * dim, ...)` with the channels first.
        scale: The step Δ, `(blocks,)` or `(..., blocks)`, if it is learned.
        training: The value is the same either way. In training the gradient ignores the zero
            flag's plateau, so that it pulls on the encoder everywhere.
        mask: Optional, shaped like the output. Masked positions cost nothing.
        inputs_mask: The name under which Keras passes the mask when `scale` is a tensor too.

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

    @property
    def probability_model(self) -> Any:
        """The sublayer that holds the prior's weights."""
        # Saved models know it as `parameters`, which on PyTorch is also a method of every layer.
        return _backend.attributes(self)["parameters"]

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        channels = self.blocks * self.lattice.dim
        self.probability_model.build((*self._channels.positions(input_shape), channels))

    def call(
        self,
        inputs: Tensor,
        scale: Any = None,
        training: bool | None = False,
        mask: Any = None,
        inputs_mask: Any = None,
    ) -> Tensor:
        exporting.refuse_integer_activations("LatticePrior")
        mask = inputs_mask if mask is None else mask
        inputs, steps = self._prepare(inputs, mask), self._steps(scale)
        if mask is not None and len(steps.shape) > 1:
            # The steps of masked positions may be zero or NaN, which would spoil the gradients.
            steps = steps + ops.zeros_like(inputs[..., :1])
            steps = ops.where(broadcast_mask(mask, steps), steps, 1.0)
        grid = ProductLattice(self.lattice, steps)
        points = ops.stop_gradient(grid.nearest(inputs))
        law = self.probability_model.law()
        if training and isinstance(law, SequentialLaw):
            smooth, flag_logits = law.block_terms(grid, inputs)
            frozen = ops.stop_gradient(smooth)
            exact = with_zero_flag(grid, points, frozen, flag_logits)
            log_mass = ops.sum(exact + (smooth - frozen), -1)
        else:
            log_mass = law.log_mass(grid, points, points - inputs)
        return clear_masked(-log_mass, mask)

    def distribution(self, dither: Any, scale: Any = None) -> "distributions.LatticePMF":
        """Returns the learned `p(z | u)` for a dither shaped `(..., blocks * dim)`.

        The result is a TensorFlow Probability distribution, so this method needs TensorFlow.
        """
        dither = self._prepare(self._channels.from_last(checks.as_tensor("dither", dither)))
        law = self.probability_model.law()
        return distributions.LatticePMF(self.lattice, law, dither, self._steps(scale))

    def _steps(self, scale: Any) -> Tensor:
        if scale is None:
            return self.scale
        scale = ops.cast(checks.as_tensor("scale", scale), self.compute_dtype)
        if scale.shape != () and scale.shape[-1] not in (1, self.blocks):
            raise checks.invalid("scale.shape[-1]", f"1 or {self.blocks}", scale.shape[-1])
        return scale * constant_like(scale, np.ones(self.blocks))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return self._channels.positions(input_shape)

    def get_config(self) -> dict[str, Any]:
        names = ("kind", "components", "hidden_units", "zero_flag", "threshold", "max_norm")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
