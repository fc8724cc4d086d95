"""One small check per doubt, each returning notes."""
