"""Classical tests of a fit, and its common trends."""
