"""Panels with a known answer, and studies of how well the methods do.

Start at `scenarios.py`, which is `simulate`. `accuracy.py`, `paper.py` and the two studies of real
data count the ranks that come out right. `evaluation.py` scores forecasts against `baselines.py`.
"""
