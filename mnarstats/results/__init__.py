"""What `fit` returns. The public classes are here, and the folders do the work behind them."""
