"""What a training step needs to know about the other replicas."""

from typing import Any

import tensorflow as tf


def total(values: Any) -> Any:
    """Sums a structure of tensors over the replicas."""
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return values
    return context.all_reduce("sum", values)


def locate(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns where this replica's rows start in the global batch, and that batch's size."""
    context = tf.distribute.get_replica_context()
    count = context.num_replicas_in_sync if context else 1
    if count == 1:
        return tf.zeros([], tf.int64), tf.cast(rows, tf.int64)
    replica = context.replica_id_in_sync_group
    sizes = tf.cast(total(tf.one_hot(replica, count) * tf.cast(rows, tf.float32)), tf.int64)
    return tf.reduce_sum(sizes[:replica]), tf.reduce_sum(sizes)


def is_distributed(strategy: tf.distribute.Strategy) -> bool:
    """Tells whether `strategy` is any but TensorFlow's default."""
    return tf.distribute.has_strategy() or strategy is not tf.distribute.get_strategy()


def spans_workers(strategy: tf.distribute.Strategy) -> bool:
    """Tells whether some replicas run in other processes."""
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy) and (
        strategy.num_replicas_in_sync > len(strategy.extended.worker_devices)
    )
