"""Entries as kernels for NVIDIA GPUs, from a CPU's schedule and emitter with one lane.

A thread takes a run and a block is one warp, so threads wait only for their own warp. What all runs
share is an earlier launch of one warp.
"""
