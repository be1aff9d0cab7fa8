"""The probability of each rank."""
