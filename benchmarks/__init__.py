"""Benchmarks and the paper's results. Run each as `python -m benchmarks.NAME`."""
