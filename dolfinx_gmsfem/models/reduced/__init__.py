"""`ReducedModel`: a reduced basis of coarse solutions, with an error bound."""
