"""Predictions with their intervals, their risk on new rows, and the columns' importance."""
