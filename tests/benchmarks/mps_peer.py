"""Matrix product states beside TeNPy's DMRG, for the open East and FA models at L = 100.

Both run here, on one thread, timed by CPU seconds after a small solve has warmed them up. Each
must get ψ to 10⁻⁶ by its own stopping rule. TeNPy is handed the symmetrised generator, a start in
the right phase, the size of ψ for its stopping rule and the least bond that is enough, and finds ψ
alone. It runs with its usual settings, which give the ratio, and again with a short Lanczos
iteration in place of its dense solver. `exact` is handed the model. Its time includes its several
starts, its errors, the mean rate and the variance. Its time without the variance is recorded too.

It needs `pip install physics-tenpy`.
"""

import logging
import math
import time

import numpy as np
import tenpy
from harness import store
from tenpy.algorithms import dmrg
from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite

import ssepld
from ssepld.compiled.blas import one_thread
from ssepld.theory.mps.chain import chain_of
from ssepld.theory.mps.ladder import Goal
from ssepld.theory.mps.solver import solve_at

L, RTOL = 100, 1e-6
#: The model, c, s, and whether the phase is active.
CASES = [("East", 0.5, 0.001, True), ("East", 0.5, 0.01, False), ("FA", 0.5, -0.01, True)]
CASES += [("FA", 0.5, 0.05, False)]
BONDS = (8, 16, 32)
#: What the empty FA chain pays. It cannot be reached, and would otherwise win.
PENALTY = 1.0
#: Our solves are short, so each time is the median of this many.
REPEATS = 3


def usual():
    return {"mixer": False}


def tuned():
    return usual() | {"diag_method": "lanczos", "lanczos_params": {"N_max": 6}}


def hamiltonian(name, n_sites, c, s, active):
    """Give minus the symmetrised generator. Spin up is an excitation."""
    site = SpinHalfSite(conserve=None)
    hop = math.exp(-s) * math.sqrt(c * (1 - c))
    site.add_op("N", np.diag([1.0, 0.0]))
    site.add_op("Empty", np.diag([0.0, 1.0]))
    site.add_op("Flip", np.array([[1 - c, -hop], [-hop, c]]))
    lattice = Chain(n_sites, site, bc="open", bc_MPS="finite")
    terms = CouplingModel(lattice)
    terms.add_coupling(1.0, 0, "N", 0, "Flip", 1)
    if name == "East":
        terms.add_onsite_term(1.0, 0, "Flip")
    else:
        terms.add_coupling(1.0, 0, "Flip", 0, "N", 1)
        if not active:
            everywhere = list(range(n_sites)), ["Empty"] * n_sites, ["Id"] * (n_sites - 1)
            terms.add_multi_coupling_term(PENALTY, *everywhere)
    return MPOModel(lattice, terms.calc_H_MPO())


def by_tenpy(case, n_sites, settings, bond, tolerance):
    (name, c, s, active), options = case, settings()
    began, model = time.process_time(), hamiltonian(name, n_sites, c, s, active)
    start = [np.sqrt([c, 1 - c])] * n_sites if active else ["up"] + ["down"] * (n_sites - 1)
    state = MPS.from_product_state(model.lat.mps_sites(), start, unit_cell_width=n_sites)
    options |= {"trunc_params": {"chi_max": bond, "svd_min": 1e-7}, "combine": True}
    options |= {"max_E_err": tolerance, "max_S_err": 1.0, "max_trunc_err": 1.0, "max_sweeps": 30}
    energy, _ = dmrg.TwoSiteDMRGEngine(state, model, options).run()
    return -float(energy), time.process_time() - began


def whole(model, s, rtol=RTOL):
    return float(ssepld.exact(model, s=s, method="mps", rtol=rtol, progress=False).psi)


def without_variance(model, s):
    with np.errstate(all="ignore"):
        return solve_at(chain_of(model), s, Goal(RTOL), [], 300, lambda: None).values.psi


def by_ssepld(case, n_sites, solve):
    name, c, s, _ = case
    times = []
    for _ in range(REPEATS):
        model = getattr(ssepld, name)(n_sites, c, "open")  # a fresh one remembers nothing
        model.dynamics_names  # noqa: B018  (compiles its rules, as any use of the model does)
        began = time.process_time()
        psi = solve(model, s)
        times.append(time.process_time() - began)
    return psi, np.median(times)


def compare(case):
    name, c, s, _ = case
    truth = whole(getattr(ssepld, name)(L, c, "open"), s, RTOL / 100)
    ours, seconds = by_ssepld(case, L, whole)
    row = {"model": name, "c": c, "s": s, "psi": truth, "error": abs(ours / truth - 1)}
    row |= {"seconds": seconds, "seconds_without_variance": by_ssepld(case, L, without_variance)[1]}
    least = BONDS[0]
    for settings in (usual, tuned):
        for bond in BONDS[BONDS.index(least) :]:
            theirs, their_seconds = by_tenpy(case, L, settings, bond, RTOL * abs(truth))
            if (error := abs(theirs / truth - 1)) <= RTOL:
                break
        else:
            raise SystemExit(f"TeNPy's {settings.__name__} settings miss {case} by {error:.1g}.")
        found = {"bond": bond, "seconds": their_seconds, "error": error}
        row[settings.__name__], least = found | {"ratio": their_seconds / seconds}, bond
    print(row, flush=True)
    return row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with one_thread():
        by_tenpy(CASES[2], 6, usual, 8, RTOL)
        by_ssepld(CASES[2], 6, whole)
        rows = [compare(case) for case in CASES]
    figures = {"L": L, "rtol": RTOL, "tenpy": tenpy.__version__, "cases": rows}
    store("mps_peer", figures | {"least_ratio": min(row["usual"]["ratio"] for row in rows)})
