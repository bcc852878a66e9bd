"""What users call: `solve` with its observers and autograd, the operators, plots and sweeps."""
