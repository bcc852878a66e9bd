"""Strategies that lead to the ground state: first guesses, coarse grids, and the search."""
