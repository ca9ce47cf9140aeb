"""A Laplace variable less a uniform one."""

from typing import Any

from keras_lattice._backend.tensorflow_only import tf, tfp
from keras_lattice.distributions.laplace_law import dithered_log_density
from keras_lattice.distributions.parameters import as_parameter, common_float_dtype


class LaplaceMinusUniform(tfp.distributions.Distribution):
    """`S - U`, for `S` Laplace about zero and `U` uniform on `(-step / 2, step / 2)`.

    With `h = rate * step / 2`, the density is

        (1 - exp(-h) cosh(rate x)) / step    for |x| < step / 2,
        exp(-rate |x|) sinh(h) / step        otherwise.

    `step * prob(z - u)` is the probability that `S + u` rounds to the multiple `z` of `step`.

    Args:
        rate: The positive decay rate of `S`.
        step: The positive width of `U`. It broadcasts with `rate` to the batch shape.
        validate_args: Whether to check that both are positive.
        allow_nan_stats: Unused: every moment exists.
        name: The name of the ops.
    """

    def __init__(
        self,
        rate: Any,
        step: Any,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "LaplaceMinusUniform",
    ) -> None:
        parameters = dict(locals())
        dtype = common_float_dtype(rate, step)
        self._rate, self._step = as_parameter(rate, dtype), as_parameter(step, dtype)
        kind = tfp.distributions.FULLY_REPARAMETERIZED
        super().__init__(dtype, kind, validate_args, allow_nan_stats, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        positive = tfp.util.ParameterProperties(
            default_constraining_bijector_fn=tfp.bijectors.Softplus
        )
        return {"rate": positive, "step": positive}

    @property
    def rate(self) -> tf.Tensor:
        """The decay rate of the Laplace variable."""
        return self._rate

    @property
    def step(self) -> tf.Tensor:
        """The width of the uniform variable."""
        return self._step

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant([], tf.int32)

    def _log_prob(self, x: tf.Tensor) -> tf.Tensor:
        return dithered_log_density(x, self.rate, self.step)

    def _log_cdf(self, x: tf.Tensor) -> tf.Tensor:
        sign = tf.where(x < 0, -tf.ones_like(x), tf.ones_like(x))
        log_tail = self._log_tail(sign * x)
        return tf.where(x < 0, log_tail, tf.math.log1p(-tf.exp(log_tail)))

    def _log_survival_function(self, x: tf.Tensor) -> tf.Tensor:
        return self._log_cdf(-x)

    def _log_tail(self, x: tf.Tensor) -> tf.Tensor:
        """Returns `log P(X > x)` for `x >= 0`."""
        half, distance = self.rate * self.step / 2, self.rate * x
        inner = tf.where(distance < half, distance, half)
        area = half - inner - tf.exp(inner - half) * tf.math.expm1(-2 * inner) / 2
        return tf.math.log(area / (2 * half)) - (distance - inner)

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        shape = tf.concat([[n], self.batch_shape_tensor()], 0)
        source_seed, dither_seed = tfp.random.split_seed(seed)
        zero = tf.zeros([], self.dtype)
        source = tfp.distributions.Laplace(zero, 1).sample(shape, source_seed)
        dither = tfp.distributions.Uniform(zero - 0.5, 0.5).sample(shape, dither_seed)
        return source / self.rate - dither * self.step

    def _mean(self) -> tf.Tensor:
        return tf.zeros(self.batch_shape_tensor(), self.dtype)

    def _mode(self) -> tf.Tensor:
        return self._mean()

    def _variance(self) -> tf.Tensor:
        return 2 / tf.square(self.rate) + tf.square(self.step) / 12

    def _default_event_space_bijector(self) -> Any:
        return tfp.bijectors.Identity()

    def _parameter_control_dependencies(self, is_init: bool) -> list[Any]:
        if not self.validate_args:
            return []
        return [
            tf.debugging.assert_positive(value, f"`{name}` must be positive.")
            for name, value in (("rate", self.rate), ("step", self.step))
        ]
