"""Linear solvers that run on any backend: CG, the FFT solve and preconditioners."""
