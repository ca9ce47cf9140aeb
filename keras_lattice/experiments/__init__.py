"""The training protocols, the sweep and its report."""
