import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ssepld.cloning import genealogy
from ssepld.cloning.selection import Selection, quantise, weight_unit
from ssepld.cloning.team import Team
from ssepld.cloning.workers import Workers

KEYS = st.integers(0, 2**64 - 1)
LOG_WEIGHTS = st.lists(st.floats(-60, 60), min_size=1, max_size=200).map(np.array)


def whole(log_weights):
    weights = np.empty(len(log_weights), np.int64)
    total, _ = quantise(log_weights, log_weights.max(), weight_unit(len(weights)), weights)
    return weights, total


@given(LOG_WEIGHTS, KEYS)
def test_eq_gives_each_clone_its_share_to_within_one(log_weights, key):
    weights, total = whole(log_weights)
    n = len(weights)
    copies = np.bincount(Selection("eq", key, n, total).all_parents(weights), minlength=n)
    assert (np.abs(copies - n * (weights / total)) < 1).all()


@given(st.integers(1, 5000), st.sampled_from([0, 2**64 - 1]) | KEYS)
def test_eq_with_equal_weights_deletes_nobody(n, key):
    weights, total = whole(np.zeros(n))
    assert (Selection("eq", key, n, total).all_parents(weights) == np.arange(n)).all()


@given(LOG_WEIGHTS, KEYS, st.data())
def test_eq_does_not_depend_on_where_the_line_is_cut(log_weights, key, data):
    weights, total = whole(log_weights)
    selection, cut = (
        Selection("eq", key, len(weights), total),
        data.draw(st.integers(0, len(weights))),
    )
    place, parents = int(weights[:cut].sum()), np.empty(len(weights), np.int64)
    middle = selection.first_child(place)
    alive = selection.children(weights[:cut], 0, 0, parents[:middle])
    alive += selection.children(weights[cut:], place, cut, parents[middle:])
    assert (parents == selection.all_parents(weights)).all()
    assert alive == len(set(parents))


def test_iid_picks_in_proportion_to_weight():
    pattern = np.array([1.0, 5.0, 1e-30, 0.2, 2.0])
    weights, total = whole(np.log(np.tile(pattern, 20_000)))
    picks = np.bincount(Selection("iid", 5, len(weights), total).all_parents(weights) % 5)
    assert picks[2] == 0
    some = [0, 1, 3, 4]
    assert stats.chisquare(picks[some], len(weights) * pattern[some] / pattern.sum()).pvalue > 1e-4


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=300), st.booleans(), st.data())
def test_a_generation_reads_back_as_it_was_encoded(parents, ordered, data):
    parents = np.array(sorted(parents) if ordered else parents)
    children = np.array(sorted(data.draw(st.sets(st.integers(0, len(parents) - 1)))), np.int64)
    assert (genealogy.look_up(genealogy.encode(parents), children) == parents[children]).all()


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=50), st.randoms())
def test_a_population_mean_does_not_depend_on_order(values, random):
    mean = Team().means(len(values))(np.array(values)[:, None]).item()
    random.shuffle(values)
    assert Team().means(len(values))(np.array(values)[:, None]).item() == mean
    assert abs(mean - np.mean(values)) <= 1e-14 * max(map(abs, values)) + 1e-280


@given(st.integers(0, 10**6), st.floats(1e-9, 1e-3), st.integers(1, 8))
def test_chunks_cover_every_clone_once(n, cost, threads):
    with Workers(threads) as workers:
        edges = [(chunk.start, chunk.stop) for chunk in workers.split(n, cost)]
    assert [0, *(stop for _, stop in edges)] == [*(start for start, _ in edges), n]
