"""The summary, its renderings, and the plots of a fit."""
