"""Predictions with their intervals, on the scale that was asked for."""
