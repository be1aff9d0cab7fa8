"""The joint posterior, in which the number of relations is drawn with all else.

The model has slots, each of which is empty or holds a relation. `specification` lays them out: as
many as there are series for a small system, or one for each candidate on the search's `shortlist`.
`slots` holds their state, `relation` has their densities, and `moves` has the one move that fills,
empties or changes a slot. `sweep` makes it for every slot. All other parameters are drawn by the
sampler in `gibbs`. `sampling` keeps the draws that `stability` passes, and `prior` does so
without the likelihood.
"""
