"""The hierarchical spike-and-slab VECM: its PyMC model, its sampler and its checks."""
