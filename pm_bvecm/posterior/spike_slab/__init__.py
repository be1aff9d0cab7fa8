"""The paper's spike-and-slab posterior."""
