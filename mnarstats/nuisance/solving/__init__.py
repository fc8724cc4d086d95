"""Estimating equations and objectives for the propensity, their solvers, and their sandwich."""
