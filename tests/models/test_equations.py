"""The arguments of Reactions: what equations mean, and how a mistake is pointed at."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssepld.errors import InputError
from ssepld.models.reactions import Channel, Reactions


def jumps_from(model, **counts):
    """Give each jump out of a state: its change of the counts, its rate and its increment."""
    row = np.array([[counts[name] for name in model.species]], np.uint64)
    exits = model.exits(row)
    changes = model.configurations(exits.reached) - model.configurations(row)
    return list(zip(map(tuple, changes.tolist()), exits.rate, exits.increment, strict=True))


def marked(error):
    """Give the text that an error's marks stand under, and where it begins."""
    _, shown, marks, *_ = str(error).split("\n")
    first, stop = marks.index("^"), len(marks)
    return shown[first:stop], first - 4


def test_mass_action_has_no_factorial_and_stops_without_reactants():
    reactions = {"2 X + Y -> 3 X": 0.5, "X + X ->": 2, "0 -> Y": 7, "3X → ∅": 1, "X+Y->Y": 3}
    model = Reactions(reactions, {"X": 1, "Y": 1})
    assert jumps_from(model, X=5, Y=3) == [
        ((1, -1), 30, 1),
        ((-2, 0), 40, 1),
        ((0, 1), 7, 1),
        ((-3, 0), 60, 1),
        ((-1, 0), 45, 1),
    ]
    assert jumps_from(model, X=1, Y=0) == [((0, 1), 7, 1)]


@pytest.mark.parametrize(
    ("jumps", "increments"),
    [
        (None, [1, 1, 1, 1]),
        (2, [2, 2, 2, 2]),
        ({"A->B": 1}, [1, 0, 1, 0]),
        ({" B  ->  1 A": 3}, [0, 3, 0, 3]),
        ({"A <-> B": (1, -1)}, [1, -1, 1, -1]),
        ({"B <=> A": (1, -1)}, [-1, 1, -1, 1]),
        ({"hot": (1, -1), "cold": 5}, [1, -1, 5, 5]),
        ({"cold: B -> A": 1}, [0, 0, 0, 1]),
    ],
)
def test_each_direction_of_each_parallel_channel_can_be_counted(jumps, increments):
    model = Reactions({"hot: A <-> B": (1, 2), "cold: A <-> B": (3, 4)}, {"A": 1}, jumps)
    _, rates, found = zip(*jumps_from(model, A=1, B=1), strict=True)
    assert (rates, list(found)) == ((1, 2, 3, 4), increments)


def test_channels_may_share_an_equation_and_have_any_text_for_an_id():
    channels = [Channel(id, {}, {"my protein": 1}, k) for id, k in (("1st", 1.0), ("a -> b", 2.0))]
    model = Reactions(channels, {"unused": 4, "my protein": 0}, jumps={"a -> b": 1})
    assert jumps_from(model, **{"unused": 4, "my protein": 0}) == [((0, 1), 1, 0), ((0, 1), 2, 1)]
    twice = Reactions([("0 -> X", 1), ("0 -> X", 2)], {"X": 0})
    assert [rate for _, rate, _ in jumps_from(twice, X=0)] == [1, 2]


@pytest.mark.parametrize(
    ("equation", "text", "place", "cause"),
    [
        ("A + -> B", "->", 4, "A species should stand here"),
        ("A - > B", "-", 2, "no arrow"),
        ("A = B", "=", 2, "no arrow"),
        ("A <- B", "<-", 2, "no arrow"),
        ("A B -> A", "B", 2, "A \\+ or an arrow"),
        ("A + B", "", 5, "arrow is missing"),
        ("A -> B -> A", "->", 7, "second arrow"),
        ("1.5 A -> B", "1.5", 0, "whole"),
        ("A -> 0 + B", "0", 5, "0 alone"),
        ("A -> B; 3", ";", 6, "should end here"),
        ("A -> 2", "", 6, "A species should stand here"),
        ("0 -> 0", "->", 2, "Both sides"),
        ("A -> A + b", "b", 9, "Did you mean 'B'"),
        ("A + Enzyme -> B", "Enzyme", 4, "No reaction makes"),
    ],
)
def test_a_typo_is_pointed_at(equation, text, place, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Reactions({"A <-> B": (1, 1), equation: 1}, {"A": 1, "B": 1})
    assert marked(caught.value) == (text, place)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reactions": {"A <-> B": 1}}, "two rates"),
        ({"reactions": {"A -> B": (1, 2)}}, "one rate"),
        ({"reactions": {"A -> B": -1}}, "'A -> B' is -1, which is negative"),
        ({"reactions": {"A -> B": "k1"}}, "not a number"),
        ({"reactions": {"A -> B": float("nan")}}, "not finite"),
        ({"reactions": {"A -> B": lambda a: a}}, "'a', which is no species. Did you mean 'A'"),
        ({"reactions": {}}, "empty"),
        ({"reactions": "A -> B"}, "not a network"),
        ({"initial": {"A": 1, "b": 2}}, "'b', which is in no reaction. Did you mean 'B'"),
        ({"initial": {"A": 0.5}}, "whole number"),
        ({"initial": {"A": -1}}, "out of range"),
        ({"initial": [1, 0]}, "not a dictionary"),
        ({"jumps": {"B -> A": 1}}, "not among the reactions"),
        ({"jumps": {"A -> C": 1}}, "C is no species"),
        ({"jumps": {"A -> B": 1, "A->B": 2}}, "twice"),
        ({"jumps": {"A -> B": (1, 2)}}, "one number"),
        ({"jumps": ["A -> B"]}, "no increments"),
        ({"state": {"a": 1}}, "no species. Did you mean 'A'"),
        ({"observables": {"A": lambda A: A}}, "taken"),
        ({"parameters": {"s": 1}}, "taken"),
    ],
)
def test_other_mistakes_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        Reactions(**{"reactions": {"A -> B": 1}, "initial": {"A": 1}} | changes)


NAMES = ("X", "y2", "mRNA", "α", "E_1")
sides = st.dictionaries(st.sampled_from(NAMES), st.integers(1, 3), max_size=3)
gaps = st.sampled_from(["", " ", "  ", "\t"])


@st.composite
def equations(draw):
    left, right = draw(st.tuples(sides, sides).filter(any))

    def write(side):
        terms = [f"{n if n > 1 else ''}{draw(gaps)}{name}{draw(gaps)}" for name, n in side.items()]
        return "+".join(draw(st.permutations(terms))) or draw(st.sampled_from(["", "0", "∅"]))

    return left, right, [f"{write(left)}{draw(gaps)}->{draw(gaps)}{write(right)}" for _ in "ab"]


def with_all_species(equation, **more):
    supply = [(f"zero: 0 -> {name}", 0) for name in NAMES]
    return Reactions([(equation, 1), *supply], dict.fromkeys(NAMES, 3), **more)


@given(equations())
def test_an_equation_means_the_same_however_it_is_spaced_and_ordered(drawn):
    left, right, (one, other) = drawn
    model = with_all_species(one, jumps={other: 7})
    ((change, rate, increment),) = jumps_from(model, **dict.fromkeys(NAMES, 3))
    assert change == tuple(right.get(name, 0) - left.get(name, 0) for name in NAMES)
    assert (rate, increment) == (np.prod([(3, 6, 6)[n - 1] for n in left.values()]), 7)


noise = st.text("+-<>=:*.0123456789 X∅²٣\n\0", max_size=3) | st.text(max_size=2)


@settings(max_examples=400)
@given(equations(), st.lists(st.tuples(st.integers(0, 20), st.integers(0, 2), noise), min_size=1))
def test_mangled_text_is_read_or_pointed_at(drawn, edits):
    text = drawn[2][0]
    for place, removed, inserted in edits[:3]:
        text = text[:place] + inserted + text[place + removed :]
    try:
        model = with_all_species(text)
    except InputError as error:
        assert "two rates" in str(error) or 0 <= marked(error)[1] <= len(text)
    else:  # nothing was skipped: every letter belongs to a species or to the label
        rest = text.split(":")[-1]
        for name in sorted(model.species, key=len, reverse=True):
            rest = rest.replace(name, "")
        assert re.fullmatch(r"[\s0-9+*∅Ø]*(-{1,2}>|=>|→|⟶)[\s0-9+*∅Ø]*", rest)
