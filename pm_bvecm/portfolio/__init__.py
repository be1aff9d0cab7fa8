"""Stable portfolios, and how they fare against baselines out of sample."""
