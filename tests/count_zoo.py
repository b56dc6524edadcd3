"""Counts written as lattice models, whose long-time answers are known in closed form."""

import math

import ssepld

_CAP = 1023


def _jump(state, site, move):
    state[site] += 1 - 2 * move


def _last(state, site):
    return 1.0 * state[site] * (site == len(state) - 1)


def cascade(births, deaths):
    """Site 0 is fed at a constant rate, and each site makes the next. A integrates the last count.

    Gives the model, the bias at which ψ becomes infinite, and a function from s to ψ and the mean
    rate. With h = Π uᵢ^nᵢ the eigenproblem is solved site by site, from the last.
    """
    births, deaths, means = tuple(map(float, births)), tuple(map(float, deaths)), [1.0]

    def rate(state, site, move):
        if move:
            return deaths[site] * state[site]
        return births[site] * (state[site - 1] if site else 1) * (state[site] < _CAP)

    def psi(s):
        loss = s
        for birth, death in zip(births[::-1], deaths[::-1], strict=True):
            if death + loss <= 0:
                return math.inf
            loss = birth * loss / (death + loss)
        return -loss

    def truth(s):
        return psi(s), (psi(s * (1 - 1e-6)) - psi(s * (1 + 1e-6))) / (2e-6 * s)

    for birth, death in zip(births, deaths, strict=True):
        means.append(means[-1] * birth / death)
    edge = math.inf
    for birth, death in zip(births, deaths, strict=True):
        edge = death if math.isinf(edge) else edge * death / (birth + edge)
    model = ssepld.LatticeModel(
        len(births),
        initial=[round(mean) for mean in means[1:]],
        rate=rate,
        jump=_jump,
        integrand=_last,
        n_moves=2,
        n_values=_CAP + 1,
        name="Cascade",
    )
    return model, -edge, truth
