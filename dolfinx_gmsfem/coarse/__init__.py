"""The coarse grid, the partition of unity, and which cells and rank each patch gets."""
