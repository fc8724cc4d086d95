"""Who responds, what the others would have said, and what identifies that; all on arrays."""
