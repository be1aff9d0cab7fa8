"""What a fit says of other rows than its own.

Start at `forecast.py`, which simulates one future for each posterior draw. `horizon.py` carries the
terms on to its steps, `scenario.py` conditions it on given values, and `doubts.py` warns of it.
`responses.py` follows a shock. `applying.py` and `monitoring.py` carry a fit on to newer data.
"""
