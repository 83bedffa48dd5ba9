"""The user's mesh, forms and boundary conditions, as arrays and PETSc matrices."""
