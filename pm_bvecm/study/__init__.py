"""Simulated panels with a known answer, and the studies that run on them."""
