"""Option checks, warnings, parallel loops and figures."""
