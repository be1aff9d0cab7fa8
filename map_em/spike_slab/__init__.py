"""The spike-and-slab regression, its mode, and the paper's two algorithms."""
