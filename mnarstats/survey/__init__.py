"""Sampling designs: variances, replicate weights and folds."""
