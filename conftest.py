"""Set-up for the tests and the docstrings' examples alike."""

import gc
import os

# Tests run side by side, and their tensors are too small to gain from threads.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_lattice as kl

tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)

# Tracing makes millions of objects, and the collector would keep walking through all of them.
gc.freeze()
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True, scope="session")
def _no_autotuning():
    # An iterator ends only when tf.data's autotuner next wakes, up to a minute after a slow trace.
    # Every iterator is made through this hook, and no public setting reaches them all.
    options = tf.data.Options()
    options.autotune.enabled = False
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tf.data.Dataset, "_apply_debug_options", lambda x: x.with_options(options))
        yield


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    keras.utils.set_random_seed(0)
    doctest_namespace.update(kl=kl, np=np)
