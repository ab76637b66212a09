"""The table, fields, plots and checkpoints of a run."""
