"""Formulas and a table in, design matrices out: for the training rows, and for new ones."""
