"""What `fit` returns, and what the methods of that return in turn."""
