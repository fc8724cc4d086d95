"""Linear algebra, regression solvers, weighted quantiles and outliers, free of any model."""
