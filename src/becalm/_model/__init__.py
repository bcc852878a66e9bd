"""What the user states: grid, problem, terms, formulas and laboratory units."""
