"""The time and memory of `read_model`, for each format at two sizes. About a minute."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import store

from ssepld.readers import read_model

REACTION = """<reaction id="R{i}" reversible="false"><listOfReactants>
<speciesReference species="S{a}" stoichiometry="1" constant="true"/></listOfReactants><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>{x}</cn><ci>S{a}</ci></apply>
</math></kineticLaw></reaction>"""
SPECIES = """<species id="S{}" compartment="c" initialAmount="9" hasOnlySubstanceUnits="true"
boundaryCondition="false" constant="false"/>"""


def edges(entries, line, first=0):
    """A ring, with jumps to the next four states."""
    n, rates = entries // 4, np.random.default_rng(1).random(entries)
    for k, x in enumerate(rates):
        yield line.format(k // 4 + first, (k // 4 + 1 + k % 4) % n + first, x)


def matrix(entries):
    n, random = round(entries**0.5), np.random.default_rng(1)
    for i in range(n):
        yield ",".join(map(str, random.random(n) * (np.arange(n) != i)))


def sbml(entries):
    yield '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
    yield '<model><listOfCompartments><compartment id="c" constant="true"/></listOfCompartments>'
    yield f"<listOfSpecies>{''.join(map(SPECIES.format, range(50)))}</listOfSpecies>"
    yield "<listOfReactions>"
    yield from (REACTION.format(i=i, a=i % 50, x=i + 1) for i in range(entries // 100))
    yield "</listOfReactions></model></sbml>"


BANNER = "%%MatrixMarket matrix coordinate real general"
FILES = {
    "matrix.csv": matrix,
    "edges.csv": lambda m: ["source,target,rate", *edges(m, "s{},s{},{}")],
    "sparse.mtx": lambda m: [BANNER, f"{m // 4} {m // 4} {m}", *edges(m, "{} {} {}", 1)],
    "chain.tra": lambda m: [f"{m // 4} {m}", *edges(m, "{} {} {}")],
    "network.xml": sbml,
}


def write(path, entries):
    path.write_text("\n".join(FILES[path.name](entries)))


def measure(path):
    """A given start spares the stationary distribution, which is no part of reading."""
    initial = {"edges.csv": "s0", "network.xml": None}.get(path.name, 0)
    read_model(path.parent / "small" / path.name, initial=initial)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    read_model(path, initial=initial)
    return {
        "file_megabytes": path.stat().st_size / 1e6,
        "cpu_seconds": time.process_time() - start,
        "megabytes": (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / 1e6,
    }


if __name__ == "__main__":
    figures, context = {}, multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        (small := Path(folder, "small")).mkdir()
        for name in FILES:
            write(small / name, 400)
            for entries in (250_000, 1_000_000):
                pool.apply(write, (Path(folder, name), entries))
                figures[f"{name} {entries}"] = pool.apply(measure, (Path(folder, name),))
    store("reading", figures)
