"""One small check per doubt, each yielding notes for the summary."""
