"""One term at a time: its code, its values and gaps, and the design columns that it gives."""
