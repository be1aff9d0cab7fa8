"""What a fit says of other rows than its own.

`forecast.py` simulates one future for each posterior draw, and `scenario.py` conditions those on
given values. `responses.py` follows a shock, and its `propagate` is the place to start.
`applying.py`, `monitoring.py` and `volatility.py` carry a fit on to newer data.
"""
