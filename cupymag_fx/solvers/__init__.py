"""GSPM, the minimiser and the stability check."""
