"""Timings of the public API against its peers. `make bench` runs them all."""
