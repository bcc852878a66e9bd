"""The measurements behind the manual's tables. `python -m benchmarks --help` lists them.

A benchmark is a module that `BENCHMARKS` in `__main__` names. Its `measure()` yields pairs:

- a figure's name and its Markdown, which goes between that figure's markers in the pages;
- "headline" and one bullet for the README;
- a picture's name and a matplotlib `Figure`, which goes into docs/images.

A table that holds times says how many runs each is the median of. A benchmark fails by raising.
"""
