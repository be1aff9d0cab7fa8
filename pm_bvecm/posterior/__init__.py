"""The posteriors: of the spike-and-slab VECM, and of the VECM with its relations held or free."""
