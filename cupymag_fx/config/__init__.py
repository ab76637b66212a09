"""Files to one typed, frozen description of a simulation, in SI."""
