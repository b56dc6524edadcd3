"""What matrix product states learn of a model from its rules, and what they refuse."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_zoo import contact_process, ssep_on_a_torus
from mps_support import flip, swap

from ssepld import East, LatticeModel, MarkovChain, exact
from ssepld.errors import InputError, Interrupted, SolverError
from ssepld.models.local import LocalTerms, Term
from ssepld.theory.mps.diagrams import Diagrams, Rules
from ssepld.theory.mps.jumps import list_jumps
from ssepld.theory.mps.sector import Sector


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 3))
def test_the_diagram_holds_just_the_states_that_a_search_reaches(seed, d):
    rng, L, terms = np.random.default_rng(seed), 5, []
    for _ in range(rng.integers(1, 7)):
        sites = tuple(rng.choice(L, rng.integers(1, 4), replace=False).tolist())
        n = d ** len(sites)
        terms.append(
            Term(sites, 1.0 * (rng.random(n) < 0.4), *np.zeros((2, n)), rng.permutation(n))
        )
    start = tuple(rng.integers(d, size=L).tolist())
    reached, waiting = {start}, [start]
    while waiting:
        state = waiting.pop()
        for term in terms:
            pattern = sum(state[site] * d**j for j, site in enumerate(term.sites))
            new = {site: int(term.after[pattern]) // d**j % d for j, site in enumerate(term.sites)}
            after = tuple(new.get(site, value) for site, value in enumerate(state))
            if term.rate[pattern] and after not in reached:
                reached.add(after)
                waiting.append(after)
    jumps, sets = list_jumps(LocalTerms(L, d, terms, 2), np.arange(L)), Diagrams(L, d, lambda: None)
    layers = sets.layers(sets.reached(start, Rules(jumps.rows(jumps.moving), True, False)))
    sector = Sector(layers, np.array(start))
    assert sector.holds(np.array(list(reached))).all()
    assert math.exp(sector.log_size) == pytest.approx(len(reached))


def test_a_start_that_allows_the_frozen_state_is_refused_with_the_best_value():
    def rate(state, site, move):
        return state[site - 1] * (0.8 if state[site] else 0.2)

    # One start in 2⁶⁰ is the empty ring, which no draw will show.
    model = LatticeModel(60, initial=lambda state, site, value: 1.0, rate=rate, jump=flip)
    with pytest.raises(SolverError, match=r"cannot reach each other.*psi = -0\.04242") as refusal:
        exact(model, s=0.1)
    assert refusal.value.best["psi"] == pytest.approx(-0.0424270, abs=1e-6)
    assert refusal.value.best["psi_err"] < 1e-5


@pytest.mark.slow
def test_an_absorbing_state_is_refused():
    with pytest.raises(SolverError, match="never returns"):
        exact(contact_process(30, 3.0), s=0.1, max_time=1)


@pytest.mark.slow
def test_planes_and_long_ranges_are_pointed_to_estimate():
    def rate(state, site, move):
        return 1.0 + state.sum()

    for model in (ssep_on_a_torus(6, 18), LatticeModel(30, initial=[0] * 30, rate=rate, jump=flip)):
        with pytest.raises(SolverError, match=r"chain or a ring.*ssepld\.estimate"):
            exact(model, s=0.1, method="mps")


@pytest.mark.slow
def test_a_ring_is_found_however_its_sites_are_numbered():
    L, ring = 30, np.random.default_rng(1).permutation(30)
    left = np.roll(ring, 1)[np.argsort(ring)]

    def rate(state, site, move):
        return state[left[site]] * (0.8 if state[site] else 0.2)

    model = LatticeModel(L, initial=[1] * L, rate=rate, jump=flip, neighbours=left[:, None])
    assert exact(model, s=0.1).psi == pytest.approx(-0.0424270, abs=1e-7)


@pytest.mark.slow
def test_rules_may_use_slices_and_sites_may_be_frozen():
    def rate(state, site, move):  # a 2 is a wall
        pair = state[site : site + 2]
        return 1.0 + site / 7 if len(pair) == 2 and pair.sum() == 1 else 0.0

    start = [1, 0, 0, 1, 2, 1, 1, 0, 0, 0, 2, 0, 1]
    model = LatticeModel(13, initial=start, rate=rate, jump=swap, n_values=3)
    found, truth = (exact(model, s=0.4, method=method) for method in ("mps", "diagonalisation"))
    assert found.psi == pytest.approx(float(truth.psi), rel=1e-6)


def test_a_model_without_sites_is_refused():
    with pytest.raises(InputError, match="needs a lattice model"):
        exact(MarkovChain([[0, 1], [2, 0]]), s=0.1, method="mps")


def test_ctrl_c_keeps_the_biases_that_were_finished():
    def stop(fraction):
        if fraction >= 0.5:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stopped:
        exact(East(60, 0.2), s=[0.1, 0.2, 0.3, 0.4], progress=stop)
    assert stopped.value.partial.sizes["s"] in (2, 3)
    assert stopped.value.partial.psi[0] == pytest.approx(-0.0424270, abs=1e-7)
