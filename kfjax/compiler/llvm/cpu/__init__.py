"""A CPU's kernels: their loads and stores, their loop over runs, and the ways of calling them."""
