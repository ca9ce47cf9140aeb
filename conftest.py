"""Set-up for the tests and the docstrings' examples alike."""

import gc
import os
import sys
from pathlib import Path

ROOT = Path(__file__).parent
NO_FRAMEWORK = (ROOT / "tests" / "runtime", ROOT / "keras_lattice_runtime")

# Tests run side by side, and their tensors are too small to gain from threads.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# A bad index in compiled code raises. Numba's cache does not record this, so it is kept apart.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".pytest_cache" / "numba"))

import numpy as np
import pytest

import keras_lattice_runtime as rt


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        choices=("tensorflow", "jax", "torch"),
        help="Keras's back end. Only tests/portable runs on JAX and PyTorch.",
    )


def pytest_configure(config):
    if backend := config.getoption("backend"):
        os.environ["KERAS_BACKEND"] = backend
    if backend == "jax":
        # Compiling takes most of JAX's time. The tests on TensorFlow check optimised XLA code.
        flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        os.environ.setdefault("XLA_FLAGS", flags)
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
    paths = [Path(argument.partition("::")[0]).resolve() for argument in config.args]
    only_hands_out_tests = config.getoption("numprocesses", None) and not hasattr(
        config, "workerinput"
    )
    if only_hands_out_tests or all(any(map(path.is_relative_to, NO_FRAMEWORK)) for path in paths):
        return
    import keras

    import keras_lattice  # noqa: F401

    if keras.backend.backend() == "tensorflow":
        _set_up_tensorflow()
    # Tracing makes millions of objects, and the collector would keep walking through all of them.
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


def _set_up_tensorflow():
    import tensorflow as tf

    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
    )
    # An iterator ends only when tf.data's autotuner next wakes, up to a minute after a slow trace.
    # Every iterator is made through this hook, and no public setting reaches them all.
    options = tf.data.Options()
    options.autotune.enabled = False
    tf.data.Dataset._apply_debug_options = lambda dataset: dataset.with_options(options)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(np=np, rt=rt)
    if "keras_lattice" in sys.modules:
        sys.modules["keras"].utils.set_random_seed(0)
        doctest_namespace.update(kl=sys.modules["keras_lattice"])
