"""A grid on a backend: integrals, transforms, resampling and spectral tails."""
