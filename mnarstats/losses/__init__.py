"""Losses, and the protocol for writing your own."""

from mnarstats.losses.plain import L1, L2, Huber, Loss, Quantile

__all__ = ["L1", "L2", "Huber", "Loss", "Quantile"]
