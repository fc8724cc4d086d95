"""What the data say of the correction: its strength, its score set, and the balance test."""
