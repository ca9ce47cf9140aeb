"""Data loading, the training protocols, the sweep and its report."""
