"""The energy's derivatives by the config's numbers, on the host, summed over a few states."""
