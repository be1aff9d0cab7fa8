"""Many series that share a few trends: which of them follow the common factors.

Such a panel has nearly as many relations as series, and a search for one at a time cannot pay for
them all. So each series gets one equation, which says how fast it returns to the factors.

`followers.find_followers` runs the stages. Start reading there.

1. `components` makes the factors, as weighted sums of the series.
2. `equations` gives each series' evidence for every speed. The posterior uses it too.
3. `followers` turns that into p-values by a bootstrap, and counts the series that follow.
4. `estimates` lets the calibrated search look at what is left, and puts the VECM together.
"""
