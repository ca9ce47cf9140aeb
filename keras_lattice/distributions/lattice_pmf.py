"""The distribution of lattice points given the dither."""

from typing import Any, Protocol

from keras_lattice import checks
from keras_lattice._backend.tensorflow_only import tf, tfp
from keras_lattice.distributions.parameters import as_parameter, common_float_dtype
from keras_lattice.lattices import Lattice, ProductLattice, get_lattice


class LatticeLaw(Protocol):
    """A family `p(z | u)` that sums to 1 over the points `z`, for every dither `u`."""

    def log_mass(self, grid: ProductLattice, points: tf.Tensor, dither: tf.Tensor) -> tf.Tensor:
        """Maps points and dithers, both `(..., grid.dim)`, to `log p(z | u)`, `(...)`."""

    def sample(self, grid: ProductLattice, dither: tf.Tensor, seed: Any) -> tf.Tensor:
        """Draws a point for each `(n, ..., grid.dim)` dither, from a stateless seed or a key."""


class LatticePMF(tfp.distributions.Distribution):
    """`p(z | u)` over the points `z` of a product lattice, given the dither `u`.

    Events are scaled lattice points, `(blocks * dim,)`. The batch shape is that of the
    dither's leading axes. `LatticePrior.distribution` gives the one that a layer has learned.

    Args:
        lattice: The lattice of one block, or its name.
        law: A `LaplaceLaw`, `ThetaLaw` or `SequentialLaw`.
        dither: `(..., blocks * dim)`, in the units of the scaled points.
        scale: The step Δ: a number, or `(..., blocks)`.
        validate_args: Whether to check that scales are positive and events lattice points.
        allow_nan_stats: Unused: no moment has a closed form.
        name: The name of the ops.

    Example:
        >>> pmf = kl.distributions.LatticePMF("Z", kl.distributions.LaplaceLaw(2.0), [0.0])
        >>> round(float(pmf.prob([0.0])), 3)  # 1 - exp(-1)
        0.632
    """

    def __init__(
        self,
        lattice: str | Lattice,
        law: LatticeLaw,
        dither: Any,
        scale: Any = 1.0,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "LatticePMF",
    ) -> None:
        parameters = dict(locals())
        dtype = common_float_dtype(dither, scale)
        self._lattice, self._law = get_lattice(lattice), law
        self._dither, self._scale = as_parameter(dither, dtype), as_parameter(scale, dtype)
        size = self._dither.shape[-1] if self._dither.shape.rank else None
        self._blocks = self._lattice.count_blocks("dither.shape[-1]", size)
        if self._scale.shape[-1:].num_elements() not in (1, self._blocks):
            raise checks.invalid("scale", f"a number or {self._blocks} of them", scale)
        kind = tfp.distributions.NOT_REPARAMETERIZED
        super().__init__(dtype, kind, validate_args, allow_nan_stats, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {
            "dither": tfp.util.ParameterProperties(event_ndims=1),
            "scale": tfp.util.ParameterProperties(
                event_ndims=lambda self: min(self.scale.shape.rank, 1),
                default_constraining_bijector_fn=tfp.bijectors.Softplus,
            ),
        }

    @property
    def lattice(self) -> Lattice:
        """The lattice of one block."""
        return self._lattice

    @property
    def law(self) -> LatticeLaw:
        """The family of probabilities."""
        return self._law

    @property
    def dither(self) -> tf.Tensor:
        """The dither that the distribution is conditioned on."""
        return self._dither

    @property
    def scale(self) -> tf.Tensor:
        """The step Δ."""
        return self._scale

    def _grid(self) -> ProductLattice:
        return ProductLattice(self.lattice, self.scale * tf.ones([self._blocks], self.dtype))

    def _event_shape(self) -> tf.TensorShape:
        return self.dither.shape[-1:]

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self.event_shape)

    def _log_prob(self, points: tf.Tensor) -> tf.Tensor:
        grid = self._grid()
        zeros = tf.zeros_like(points + self.dither + grid.scales[..., :1])
        return self.law.log_mass(grid, points + zeros, self.dither + zeros)

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        leading = tf.concat([[n], self.batch_shape_tensor()], 0)

        def rows(values: tf.Tensor) -> tf.Tensor:
            size = values.shape[-1]
            return tf.reshape(tf.broadcast_to(values, tf.concat([leading, [size]], 0)), [-1, size])

        grid = ProductLattice(self.lattice, rows(self._grid().scales))
        points = self.law.sample(grid, rows(self.dither), tfp.random.sanitize_seed(seed))
        return tf.reshape(points, tf.concat([leading, [grid.dim]], 0))

    def _default_event_space_bijector(self) -> None:
        return None

    def _parameter_control_dependencies(self, is_init: bool) -> list[Any]:
        if not self.validate_args:
            return []
        return [tf.debugging.assert_positive(self.scale, "`scale` must be positive.")]

    def _sample_control_dependencies(self, points: tf.Tensor) -> list[Any]:
        if not self.validate_args:
            return []
        unit = self._grid().to_unit(points)
        message = f"Events must be scaled points of {self.lattice.name}."
        nearest = self.lattice.nearest(unit)
        return [tf.debugging.assert_near(unit, nearest, 1e-6, 1e-3, message)]
