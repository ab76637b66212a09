"""`cupymag-fx bench`: every backend that is present against PETSc and the published method."""
