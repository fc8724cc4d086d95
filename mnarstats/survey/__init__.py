"""Sampling designs and populations: their options, variances, replicate weights and folds."""
