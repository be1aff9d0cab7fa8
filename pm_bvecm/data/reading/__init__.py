"""From bytes to a grid, a table and a dated frame."""
