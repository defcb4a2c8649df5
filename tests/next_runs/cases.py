"""Fits for tests whose subject is the search. Without an embedding, they are several times faster."""

from mfgp_embed import MultiFidelityGP

SAMPLED = {"embedding": False, "effort": "quick", "chains": 1, "warmup": 20, "draws": 6, "link": "linear", "n_jobs": 1}


def fit(x, y, levels=None, **arguments):
    """A point estimate on raw values, by which a search can be judged against exact optima."""
    return MultiFidelityGP(method="map", embedding=False, effort="quick", n_jobs=1).fit(x, y, levels, **arguments)
