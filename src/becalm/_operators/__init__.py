"""The sum of the terms on the sphere: energy, gradient, Hessian, preconditioner, relaxations."""
