"""Prediction when the response is missing not at random."""
