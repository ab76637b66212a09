"""Weak form (b): magnetostriction, with the displacement minimised out."""
