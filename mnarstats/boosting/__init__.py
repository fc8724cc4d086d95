"""Functional gradient descent on a weighted sample. Knows nothing of missingness."""
