"""Rules drawn at random from Python's arithmetic never differ from Python in silence."""

import itertools
import math
import random

import numpy as np
import pytest

import ssepld
from ssepld.errors import InputError
from ssepld.models.lattice.kernels.rules import pack

WHOLE = [
    *(f"({{w}} {sign} {{w}})" for sign in ("+", "-", "*", "*", "//", "%", "&", "|", "^")),
    *(
        "({w} ** ({w} % 40))",
        "({w} << ({w} % 80 - 2))",
        "({w} >> ({w} % 80))",
        "(-{w})",
        "(~(0 + {w}))",
    ),
    *("abs({w})", "min({w}, {w})", "max({w}, {w})", "int({r})", "round({r})", "math.floor({r})"),
    *("({b} + {b})", "({w} - {b})", "({w} if {b} else {w})", "divmod({w}, {w})[1]"),
    *("sum(({w}, 0 + {w}))", "n[{w} % 5 - 2]"),
]
REAL = [
    *(f"({{r}} {sign} {{r}})" for sign in ("+", "-", "*", "/", "//", "%", "**")),
    *("({w} / {w})", "({r} * {w})", "({w} + {r})", "({r} ** 2)", "({w} ** 0.5)", "float({w})"),
    *("(1.0 * {w} ** ({w} % 60 - 30))", "({w} ** ({w} % 30) / {w} ** 8)", "(0.5 + 2 ** -n[0])"),
    *("math.exp({r})", "math.log({r})", "math.sqrt({w})", "math.acos({r})", "math.pow({r}, {r})"),
    *("min({r}, {r})", "max({r}, {r})", "max(({r}, {r}))", "abs({r})", "round({r}, 2)"),
]
TRUTH = ["({w} < {w})", "({w} == {r})", "({r} >= {r})", "(not {w})", "({b} and {b})", "({b} ^ {b})"]
LEAVES = {
    "w": [
        "n[0]",
        "n[1]",
        "n[0]",
        "n[1]",
        "-1",
        "2",
        "3",
        "K",
        "2**31",
        "2**62",
        "10**19",
        "-2**63",
    ],
    "r": ["(n[0] / 4)", "(n[1] - 1.5)", "0.1", "2.675", "-3.0", "1e30", "1e300", "math.nan"],
    "b": ["(n[0] == 1)", "(n[1] > 1)"],
}
VALUES = (0, 1, 2, 7, 255)
#: Expressions that share one compilation. The last site of the state picks one.
TOGETHER = 10


def draw(kind, depth, rng):
    if depth == 0 or rng.random() < 0.15:
        return f"({rng.choice(LEAVES[kind])})"
    text = rng.choice({"w": WHOLE, "r": REAL, "b": TRUTH}[kind])
    while "{" in text:
        at = text.index("{")
        text = text[:at] + draw(text[at + 1], depth - 1, rng) + text[at + 3 :]
    return text


def in_python(rule, state):
    try:
        value = float(rule(state))
    except (ArithmeticError, ValueError, TypeError, IndexError):
        return None
    return value if abs(value) < 1e270 else None


def try_rules(seed):
    """Give the number of values that were compared, and of those the number refused."""
    rng = random.Random(seed)
    texts = [draw(rng.choice("wr"), 3, rng) for _ in range(TOGETHER)]
    # Python folds (-2) ** 0.5 into a complex constant, for which the whole rule is rightly refused.
    constants = (compile(text, "", "eval").co_consts for text in texts)
    texts = ["0" if "j" in repr(c) else t for t, c in zip(texts, constants, strict=True)]
    lines = [f"    if n[2] == {i}: return {text}\n" for i, text in enumerate(texts)]
    exec(f"def rule(n):\n{''.join(lines)}    return 0", scope := {"math": math, "K": 1000})
    model = ssepld.LatticeModel(
        3,
        initial=[0, 0, 0],
        rate=lambda n, i, m: 0.0,
        jump=lambda n, i, m: None,
        n_values=256,
        observables={"value": scope["rule"]},
    )
    compared = refused = 0
    for state in itertools.product(VALUES, VALUES, range(TOGETHER)):
        expected = in_python(scope["rule"], list(state))
        compared += expected is not None
        try:
            (value,) = model.observable("value").measure(pack(np.array(state), 8)[None])
        except InputError as error:
            assert "state=[" in str(error), (texts[state[2]], state)
            refused += expected is not None
        else:
            assert expected is not None, (texts[state[2]], state, value)
            assert value == pytest.approx(expected, rel=1e-12, abs=0), (texts[state[2]], state)
    return compared, refused


@pytest.mark.parametrize(
    "seeds",
    [
        range(4),
        pytest.param(range(4, 20), marks=pytest.mark.slow),
        pytest.param(range(20, 200), marks=pytest.mark.full),
    ],
)
def test_no_random_rule_differs_in_silence(seeds):
    compared, refused = np.sum([try_rules(seed) for seed in seeds], axis=0)
    assert compared > 100 * len(seeds) and refused == 0
