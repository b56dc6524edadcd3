"""The general lattice path against the paper's method in C++, on the symmetric process at L=50.

Each contender makes whole runs on one core, in turn, and its median time counts. Then the cost
of a jump on a large torus against a small one. About a minute.
"""

import statistics

import harness
import model_zoo as zoo

import ssepld

L, LAM, N_CLONES, T_OBS, DT, REPEATS = 50, 20, 1000, 1000, 10, 5


def as_a_user_writes_it():
    def initial(state, site, value):
        left = L // 2 - state.sum()
        return left if value else L - site - left

    def rate(state, site, move):
        return 1.0 if state[site] != state[(site + 1) % L] else 0.0

    def jump(state, site, move):
        right = (site + 1) % L
        state[site], state[right] = state[right], state[site]

    return ssepld.LatticeModel(L, initial=initial, rate=rate, jump=jump, reach=1)


def clone(model, t_obs):
    settings = {"n_clones": N_CLONES, "dt": DT, "n_runs": 1, "seed": 1, "threads": 1}
    return ssepld.run(model, s=LAM / L**2, t_obs=t_obs, progress=False, **settings)


def torus(dynamics):
    """Give the nanoseconds of a whole run per jump, at the same work in each interval."""
    models, times = {width: zoo.ssep_on_a_torus(width, width**2 // 2) for width in (8, 32)}, {}
    for _ in range(REPEATS + 1):
        for width, model in models.items():
            sizes = {"n_clones": 2**17 // model.L, "t_obs": 20, "dt": 2, "n_lines": 0}
            options = {"dynamics": dynamics, "seed": 1, "threads": 1, "progress": False}
            result, seconds = harness.timed(ssepld.run, model, s=1e-3, **sizes, **options)
            jumps = float(result.mean_rate.mean()) * sizes["t_obs"] * sizes["n_clones"]
            times.setdefault(width, []).append(seconds / jumps * 1e9)
    small, large = (statistics.median(each[1:]) for each in times.values())
    return {"ns_8": small, "ns_32": large, "ratio": large / small}


def main():
    models = {
        "asep": ssepld.ASEP(L, p=1, q=1, observable="activity"),
        "user_model": as_a_user_writes_it(),
    }
    for model in models.values():
        clone(model, DT)  # compile
    times, activity = {name: [] for name in ("baseline", *models)}, {}
    for _ in range(REPEATS):
        _, activity["baseline"], seconds = harness.baseline(L, LAM, N_CLONES, T_OBS, DT)
        times["baseline"].append(seconds)
        for name, model in models.items():
            result, seconds = harness.timed(clone, model, T_OBS)
            activity[name] = float(result.mean_rate.mean()) / L
            times[name].append(seconds)
    median = {name: statistics.median(seconds) for name, seconds in times.items()}
    figures = {
        name: {"seconds": seconds, "ratio": seconds / median["baseline"], "k": activity[name]}
        for name, seconds in median.items()
    }
    settings = {"L": L, "lam": LAM, "n_clones": N_CLONES, "t_obs": T_OBS, "dt": DT}
    figures["torus"] = {dynamics: torus(dynamics) for dynamics in ("table", "bkl")}
    harness.store("general_path", settings | figures)


if __name__ == "__main__":
    main()
