"""Optimisers and linear solvers for batches of problems. They know no physics."""
