"""SBML gives the network that it describes, or names what cannot be honoured."""

import json
import math
import pickle
import re
import sys
from pathlib import Path

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from reader_support import PIECES, mangled

import ssepld
from ssepld import read_model
from ssepld.errors import InputError, SsepldError, SsepldWarning

FIXTURES = Path(__file__).parents[1] / "fixtures" / "sbml"
REFERENCE = json.loads((FIXTURES / "means.json").read_text())


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def sbml(law, left="A", right="B", *, reversible=False, local="", more=""):
    """One reaction, in a cell of size 2. A and B are amounts, C and the fixed F concentrations."""
    kinds = {
        "A": ('initialAmount="5"', "true", "false"),
        "B": ('initialAmount="3"', "true", "false"),
        "C": ('initialConcentration="2"', "false", "false"),
        "F": ('initialConcentration="0.3"', "false", "true"),
    }
    species = "".join(
        f'<species id="{name}" compartment="cell" {start} hasOnlySubstanceUnits="{only}" '
        f'boundaryCondition="{fixed}" constant="false"/>'
        for name, (start, only, fixed) in kinds.items()
    )
    sides = "".join(
        f"<listOf{kind}>"
        + "".join(
            f'<speciesReference species="{x}" stoichiometry="1" constant="true"/>' for x in side
        )
        + f"</listOf{kind}>"
        for kind, side in (("Reactants", left), ("Products", right))
        if side
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies>{species}</listOfSpecies>
<listOfParameters><parameter id="k" value="0.5" constant="false"/></listOfParameters>{more}
<listOfReactions><reaction id="R" reversible="{str(reversible).lower()}">{sides}
<kineticLaw>{law if law.startswith("<") else mathml(law)}{local}</kineticLaw>
</reaction></listOfReactions>
</model></sbml>"""


def listed(kind, element, attributes, formula):
    return f"<listOf{kind}><{element} {attributes}>{mathml(formula)}</{element}></listOf{kind}>"


def rule(variable, formula, kind="assignmentRule"):
    return listed("Rules", kind, f'variable="{variable}"' * bool(variable), formula)


def assignment(symbol, formula):
    return listed("InitialAssignments", "initialAssignment", f'symbol="{symbol}"', formula)


def function(formula):
    return listed("FunctionDefinitions", "functionDefinition", 'id="f"', formula)


def converted(text, level, version):
    document = libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


def channels(model):
    """Give each equation with its constant of mass action, or None if it has a function."""
    found = json.loads(model.description.definition)["reactions"]
    return {text[3:]: rate if isinstance(rate, float) else None for text, rate, _ in found}


def first_rates(model):
    return model.exits(model.initial_states(1)[0]).rate.tolist()


@pytest.mark.parametrize("name", REFERENCE["means"])
def test_other_programs_files_give_their_means(name):
    model = pickle.loads(pickle.dumps(read_model(FIXTURES / f"{name}.xml")))
    time, clones = REFERENCE["time"], 20_000
    rows = np.zeros((clones, model.n_words), np.uint64)
    model.start(rows, np.arange(clones), 1)
    weights, increments = np.zeros((2, clones))
    model.dynamics("bkl", 0.0).advance(rows, np.arange(clones), 2, time, weights, increments)
    for species, (mean, error) in REFERENCE["means"][name].items():
        counts = model.configurations(rows)[:, model.species.index(species)]
        assert abs(counts.mean() - mean) < 3.5 * math.hypot(error, counts.std() / clones**0.5)


def test_jumps_and_state_go_by_ids(read):
    """Each of the 8 molecules is a chain of two states."""
    exchange = sbml("k * A - 3 * B", reversible=True)
    for observable, tilted in (
        ({"state": {"B": 1}}, [[-0.5, 0.5], [3, -3.2]]),
        ({"jumps": {"R": (1, 0)}}, [[-0.5, 0.5 * math.exp(-0.2)], [3, -3]]),
    ):
        psi = float(ssepld.exact(read(exchange, **observable), s=0.2).psi)
        assert psi == pytest.approx(8 * np.linalg.eigvals(tilted).max())
    with pytest.raises(InputError, match=r"'r'.*Did you mean 'R'"):
        read(exchange, {"r": 1})


LOCAL = '<listOfLocalParameters><localParameter id="k" value="7"/></listOfLocalParameters>'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (sbml("k * A", reversible=True), {"A -> B": 0.5}),
        (sbml("k * A", local=LOCAL), {"A -> B": 7}),
        (converted(sbml("k * A", local=LOCAL), 2, 4), {"A -> B": 7}),
        (sbml("k * A * (A - 1) / 2", "AA", reversible=True), {"2 A -> B": 0.25}),
        (sbml("k * (A^2 - A)", "AA", reversible=True), {"2 A -> B": 0.5}),
        (sbml("k * A^2", "AA"), {"2 A -> B": None}),
        (sbml("k * A * C"), {"A + C -> B + C": 0.25}),
        (sbml("cell * k * F", "F"), {"0 -> B": 0.3}),
        (sbml("k", "A"), {"A -> B": None}),
        (sbml("f(A, k)", more=function("lambda(k, A, 3 * k * A^2)")), {"A -> B": 0.75}),
        (sbml("k * A", more=assignment("k", "B + C")), {"A -> B": 5}),
        (sbml("k * A", more=rule("k", "B + 0 * C")), {"A + B -> 2 B": 1}),
        (sbml("k * A - 3 * B", reversible=True), {"A -> B": 0.5, "B -> A": 3}),
        (sbml("-(B / 4 - A) * (1 - k)", reversible=True), {"A -> B": 0.5, "B -> A": 0.125}),
        (sbml("k * (F - C)", "F", "C", reversible=True), {"0 -> C": 0.15, "C -> 0": 0.25}),
        (sbml("cell * (k - C)", "", "C", reversible=True), {"0 -> C": 1, "C -> 0": 1}),
        (sbml("A * (A - 1) - k * B", "AA", reversible=True), {"2 A -> B": 1, "B -> 2 A": 0.5}),
        (sbml("A - k * A * (A - 1)", "A", "AA", reversible=True), {"A -> 2 A": 1, "2 A -> A": 0.5}),
        (sbml("k * (9 - A)", "", "A"), {"0 -> A": None}),
    ],
    ids=lambda value: "" if isinstance(value, str) else None,
)
def test_a_law_gives_its_channels(text, expected, read):
    assert channels(read(text)) == expected


def test_a_reversible_enzyme_is_split(read):
    model = read(sbml("4 * (A - B / 2) / (1 + A + B)", reversible=True))
    assert first_rates(model) == pytest.approx([20 / 9, 6 / 9])


#: Formulas of x, with their values at x = 5.
FORMULAS = {
    "root(3, x + 3) + sqrt(x - 1) + log(2, x + 3) + log10(20 * x) + ln(exp(x))": 14,
    "floor(x / 2) + ceil(x / 2) + abs(1 - x) + factorial(x - 2) + 1.5e1": 30,
    "quotient(-x, 2) + 10 * rem(x, 3) + min(x, 2, 7) + max(x, 9)": 29,
    "piecewise(1, x < 5, 2, x >= 5 && !(x != 5), 3) + piecewise(9, xor(x > 1, x), 20)": 22,
    "piecewise(1, x == 4 || 1 < x <= 5, 1 / (x - 5)) + implies(x > 9, false) + xor(x, 0)": 3,
    "sec(x) * cos(x) + arccot(x) + coth(x) * tanh(x) + pi": 2 + math.atan(0.2) + math.pi,
}


def test_formulas_have_one_value_whether_constant_or_compiled(read):
    for formula, value in FORMULAS.items():
        constant = sbml("f(5)", "", more=function(f"lambda(x, {formula})"))
        assert channels(read(constant)) == {"0 -> B": pytest.approx(value)}
    whole = function(f"lambda(x, {' + '.join(FORMULAS)})")
    assert first_rates(read(sbml("f(A)", "", more=whole))) == pytest.approx(
        [sum(FORMULAS.values())]
    )


def test_initial_amounts_are_counts(read):
    def start(text, **more):
        model = read(text, **more)
        return dict(zip(model.species, model.initial_states(1)[0][0].tolist(), strict=True))

    assert start(sbml("A")) == {"A": 5, "B": 3, "C": 4}
    assert start(sbml("A", more=assignment("cell", "10"))) == {"A": 5, "B": 3, "C": 20, "F": 3}
    assert start(sbml("A", more=assignment("C", "A + k")))["C"] == 11
    assert start(sbml("A").replace('"5"', '"0.5"'), initial={"A": 9})["A"] == 9


EVENT = f"""<listOfEvents><event id="dose" useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{mathml("A > 1")}</trigger></event></listOfEvents>"""
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
REFUSED = {
    "the event 'dose'": sbml("A", more=EVENT),
    "the rate rule for 'k'": sbml("A", more=rule("k", "1", "rateRule")),
    "an algebraic rule": sbml("A", more=rule("", "k - 1", "algebraicRule")),
    "a constraint": sbml("A", more=listed("Constraints", "constraint", "", "A < 9")),
    "law of 'R': It uses a delay": sbml("delay(A, 1)"),
    "rule for 'k': It uses time": sbml("A", more=rule("k", "time")),
    "rateOf": sbml("rateOf(A)"),
    "fast reaction 'R'": converted(sbml("A"), 3, 1).replace('fast="false"', 'fast="true"'),
    "package 'comp'": sbml("A").replace('level="3"', f'{COMP} level="3"'),
    "model's conversion factor": sbml("A").replace("<model>", '<model conversionFactor="k">'),
    "conversion factor of 'A'": sbml("A").replace('id="A"', 'id="A" conversionFactor="k"'),
    "initial amount of 'A' is 0.5": sbml("A").replace('"5"', '"0.5"'),
    "stoichiometry of 'A' is 1.5": sbml("A").replace('metry="1"', 'metry="1.5"'),
    "stoichiometry of 'A' is unset": sbml("A").replace('stoichiometry="1"', ""),
    "stoichiometry of 'A' varies": sbml("A", more=rule("n", "B")).replace(
        'species="A"', 'id="n" species="A"'
    ),
    "'B' also has an assignment rule": sbml("A", more=rule("B", "A")),
    "'k' has no value": sbml("k").replace('value="0.5"', ""),
    "'q' is not defined": sbml("q * A"),
    "'k' is defined in terms of itself": sbml("A", more=rule("k", "2 * k")),
    "marked irreversible": sbml("A - B"),
    "Its rate is -0.5": sbml("-k", ""),
    "DOCTYPE": sbml("A").replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e "text">]><sbml'),
    "nested": sbml(MATH.format("<apply><abs/>" * 9000 + "<cn>1</cn>" + "</apply>" * 9000)),
    "terms": sbml(MATH.format("<apply><plus/>" + "<ci>A</ci>" * 200_000 + "</apply>")),
    "levels": sbml("f(A)", more=function("lambda(x, f(x))")),
    "parts": sbml("f(" * 40 + "A" + ")" * 40, more=function("lambda(x, x + exp(x))")),
    "is not defined": sbml(MATH.format("<ci>__import__('os')</ci>")),
    "not valid SBML": sbml("A").replace("listOfProducts", "listOfProduce"),
    "not well-formed": sbml("A")[:-9],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(message, read):
    with pytest.raises(InputError, match=re.escape(message)):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("law", "left", "right"),
    [
        ("k * (9 - A)", "", "A"),
        ("k * A * (1 - A / 9)", "A", "AA"),
        ("k * A * (1 - B / 9)", "A", "B"),
        ("k * ln(A / B)", "A", "B"),
        ("k * A * ln(A / B)", "A", "B"),
        ("k * A - 1", "A", "B"),
        ("piecewise(A - B, C > 1, 0)", "A", "B"),
    ],
)
def test_an_unclear_net_rate_is_not_split(law, left, right, read):
    with pytest.raises(InputError, match=r"'R'.*two irreversible reactions"):
        read(sbml(law, left, right, reversible=True))


def test_nanomoles_are_not_taken_for_molecules_in_silence(read):
    unit = '<unit kind="mole" exponent="1" scale="-9" multiplier="1"/>'
    units = f'<unitDefinition id="nmol"><listOfUnits>{unit}</listOfUnits></unitDefinition>'
    text = sbml("A", more=f"<listOfUnitDefinitions>{units}</listOfUnitDefinitions>")
    with pytest.warns(SsepldWarning, match="'nmol'"):
        read(text.replace("<model>", '<model substanceUnits="nmol">'))


def test_without_libsbml_the_extra_is_named(read, monkeypatch):
    text = sbml("A")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match="pip install python-libsbml"):
        read(text)


SAMPLES = [(FIXTURES / f"{name}.xml").read_text() for name in REFERENCE["means"]]
ELEMENTS = ["<ci>M</ci>", "<cn>0</cn>", "<minus/>", "<apply/>", "<piecewise/>", "<lambda/>", ""]


@settings(derandomize=True, max_examples=250, deadline=None, database=None)
@given(
    mangled(SAMPLES, PIECES) | mangled([s.splitlines() for s in SAMPLES], [[x] for x in ELEMENTS])
)
def test_mangled_sbml_gives_a_model_or_an_error_of_ours(read, text):
    try:
        assert isinstance(read("".join(text), extension="xml"), ssepld.Reactions)
    except SsepldError as error:
        assert str(error).startswith("model.xml: ")
