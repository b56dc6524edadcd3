"""A user's model that resembles ours as far as it can. Release 0.2 ran it for two fixtures."""

import ssepld

QUICK = {"n_clones": 30, "t_obs": 20, "dt": 0.5, "n_runs": 2, "threads": 1, "progress": False}


def impostor(L=6, speed=5.0, **labels):
    def rate(state, site, move):
        return speed * (state[site] != state[(site + 1) % len(state)])

    def jump(state, site, move):
        other = (site + 1) % len(state)
        state[site], state[other] = state[other], state[site]

    def first(state):
        return 1.0 * state[0]

    return ssepld.LatticeModel(
        L,
        initial=[1] * 3 + [0] * (L - 3),
        rate=rate,
        jump=jump,
        reach=2,
        name="SSEP",
        parameters={"N": 3} | labels,
        observables=dict.fromkeys(["rho1", "chi", "profile", "parent"], first),
    )
