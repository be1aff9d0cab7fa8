"""The VECM's Gibbs sampler, and the posterior given the rank and each relation's series."""
