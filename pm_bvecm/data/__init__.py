"""From files and users' tables to a panel that can be modelled.

`reading/` reads files, and `time/` makes sense of their dates. Start at `cleaning.py`, which only
ever removes rows and series. The other files match regressors and newer rows to a panel, choose
logs and seasons, and name the series that do not suit the model.
"""
