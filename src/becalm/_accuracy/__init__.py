"""The error of a ground state's energy, and the choice of a grid that makes it small enough."""
