"""The stray field, from the charges of weak form (a)."""
