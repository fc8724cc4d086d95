"""Arguments and designs in, a checked problem out."""
