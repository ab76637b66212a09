"""Relax, hysteresis, dynamics and sweeps."""
