"""From files and users' tables to a panel that can be modelled."""
