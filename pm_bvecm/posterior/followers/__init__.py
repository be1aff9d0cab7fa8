"""Both posteriors of the VECM, for many series that follow a few factors.

The factors are observed, so the model falls into two independent parts. The *core* is a small VECM
of the factors and any linked series, which `joint` or `relations` draws. Each other series has one
of the equations of `map_em.factors.equations`.

Start at `sampling.py`. `specification.py` sets both parts up, `chains.py` is the equations' Gibbs
sampler, and `model.py` declares them in PyMC.
"""
