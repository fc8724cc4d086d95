"""Variances, refits, intervals and imputed draws, on arrays."""
