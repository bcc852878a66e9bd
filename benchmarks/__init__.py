"""Benchmarks and the paper's results. Run each from the checkout, as `python -m benchmarks.NAME`."""
