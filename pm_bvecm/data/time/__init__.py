"""What time it is: dates in text and numbers, their order, their spacing and their gaps."""
