"""Kernels in machine code, made by LLVM from the entries of one run, with a run in each lane."""
