"""The benchmarks that time ground states and spectra."""
