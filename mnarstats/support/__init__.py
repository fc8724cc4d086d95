"""Option checks and types, warnings and notes, progress bars, parallel loops and figures."""
