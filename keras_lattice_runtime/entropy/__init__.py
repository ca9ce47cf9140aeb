"""Quantisation and entropy coding of values whose mean and scale are known."""
