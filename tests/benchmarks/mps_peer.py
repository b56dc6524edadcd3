"""Matrix product states beside TeNPy's DMRG, for the open East and FA models at L = 100.

Both run here, on one thread, timed by CPU seconds after a small solve has warmed them up. Each
must get ψ to 10⁻⁶ by its own stopping rule. TeNPy is handed the symmetrised generator and a start
in the right phase, and keeps its quickest setting that is accurate enough. `exact` is handed the
model. Its time includes its several starts, its errors, the mean rate and the variance.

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

L, RTOL = 100, 1e-6
#: The model, c, s, and whether the phase is active.
CASES = [("East", 0.5, 0.001, True), ("East", 0.5, 0.01, False), ("FA", 0.5, -0.01, True)]
CASES += [("FA", 0.5, 0.05, False)]
BONDS = (8, 16, 32)
#: TeNPy keeps a state away from another only if its energy is negative.
SHIFT = 0.25


def hamiltonian(name, n_sites, c, s):
    """Give minus the symmetrised generator. Spin up is an excitation."""
    site = SpinHalfSite(conserve=None)
    hop = math.exp(-s) * math.sqrt(c * (1 - c))
    site.add_op("N", np.diag([1.0, 0.0]))
    site.add_op("Flip", np.array([[1 - c, -hop], [-hop, c]]))
    lattice = Chain(n_sites, site, bc="open", bc_MPS="finite")
    terms = CouplingModel(lattice)
    terms.add_coupling(1.0, 0, "N", 0, "Flip", 1)
    terms.add_onsite(-SHIFT / n_sites, 0, "Id")
    if name == "FA":
        terms.add_coupling(1.0, 0, "Flip", 0, "N", 1)
    else:
        terms.add_onsite_term(1.0, 0, "Flip")
    return MPOModel(lattice, terms.calc_H_MPO())


def by_tenpy(name, n_sites, c, s, active, bond):
    began, model = time.process_time(), hamiltonian(name, n_sites, c, s)
    start = [np.sqrt([c, 1 - c])] * n_sites if active else ["up"] + ["down"] * (n_sites - 1)
    sites = model.lat.mps_sites()
    state = MPS.from_product_state(sites, start, unit_cell_width=n_sites)
    options = {"trunc_params": {"chi_max": bond, "svd_min": 1e-7}, "mixer": False, "combine": True}
    options |= {"max_E_err": RTOL / 100, "max_S_err": 1.0, "max_trunc_err": 1.0, "max_sweeps": 30}
    frozen = []
    if name == "FA" and not active:  # the empty chain would win
        frozen.append(MPS.from_product_state(sites, ["down"] * n_sites, unit_cell_width=n_sites))
    energy, _ = dmrg.TwoSiteDMRGEngine(state, model, options, orthogonal_to=frozen).run()
    return -float(energy) - SHIFT, time.process_time() - began


def by_ssepld(name, n_sites, c, s, rtol=RTOL):
    model = getattr(ssepld, name)(n_sites, c, "open")
    model.dynamics_names  # noqa: B018  (compiles its rules, as any use of the model does)
    began = time.process_time()
    found = ssepld.exact(model, s=s, method="mps", rtol=rtol, progress=False)
    return float(found.psi), time.process_time() - began


def compare(name, c, s, active):
    ours, seconds = by_ssepld(name, L, c, s)
    truth, _ = by_ssepld(name, L, c, s, RTOL / 100)
    row = {"model": name, "c": c, "s": s, "psi": truth, "seconds": seconds}
    row["error"] = abs(ours / truth - 1)
    for bond in BONDS:
        theirs, their_seconds = by_tenpy(name, L, c, s, active, bond)
        if abs(theirs / truth - 1) <= RTOL:
            break
    row |= {"tenpy_bond": bond, "tenpy_seconds": their_seconds}
    row |= {"tenpy_error": abs(theirs / truth - 1), "ratio": their_seconds / seconds}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with one_thread():
        by_tenpy("FA", 6, 0.5, -0.1, True, 8)
        by_ssepld("FA", 6, 0.5, -0.1)
        rows = [compare(*case) for case in CASES]
    figures = {"L": L, "rtol": RTOL, "tenpy": tenpy.__version__, "cases": rows}
    store("mps_peer", figures | {"least_ratio": min(row["ratio"] for row in rows)})
