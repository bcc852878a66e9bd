"""Pointwise formulas, and the fast ways of evaluating them."""
