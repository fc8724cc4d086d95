"""From a frame and formulas to design matrices. Knows nothing of statistics."""
