"""Entries as kernels for NVIDIA GPUs: a thread for each run, and one warp in each block."""
