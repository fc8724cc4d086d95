"""Labels, summaries, plots and storage."""
