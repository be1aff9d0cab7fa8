"""Speed ratios, memory and long accuracy studies. Run ``python -m benchmarks [NAME ...]``."""
