"""The posteriors: of the spike-and-slab VECM, of the VECM given its relations, and of the rank."""
