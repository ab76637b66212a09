"""CuPyMag's configs and results."""
