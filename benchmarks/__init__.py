"""jaxgmm beside its peers. Run `python -m benchmarks` in a clone; docs/performance.md has the method."""
