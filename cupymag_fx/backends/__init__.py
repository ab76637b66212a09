"""Where arrays live and kernels run: `cuda`, `cpu` and `petsc`, behind one protocol."""
