"""Several waves, as a chain of the usual models: one for each wave's new dropouts."""
