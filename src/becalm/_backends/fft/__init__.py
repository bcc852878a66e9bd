"""FFT providers, and transforms of whole fields."""
