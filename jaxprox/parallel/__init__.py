"""Subsets, batching and the device layer."""
