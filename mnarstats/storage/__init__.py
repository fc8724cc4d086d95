"""The saved-results format, which `docs/saving.md` describes."""
