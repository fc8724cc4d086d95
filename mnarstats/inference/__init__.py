"""Variances, resampling and intervals, on arrays."""
