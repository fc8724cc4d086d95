"""Linear algebra, weighted quantiles and the pinball solver."""
