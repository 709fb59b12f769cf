"""Sweeps for GPUs and TPUs: whatever step they are given, traced into arithmetic on its entries."""
