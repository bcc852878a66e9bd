"""Laboratory units, species, and the grid that suits an experiment."""
