"""The files that describe the project agree with one another."""

import re
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import ssepld

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_the_conda_environment_lists_the_same_requirements():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    conda = [Requirement(line) for line in listed if isinstance(line, str) and line != "pip"]
    extras = PROJECT["optional-dependencies"]
    wanted = [*PROJECT["dependencies"], *extras["mpi"], *extras["sbml"]]
    pip = [Requirement(line) for line in [*wanted, "python" + PROJECT["requires-python"]]]
    pip = [each for each in pip if not each.marker]  # conda has builds for every platform
    pip += [Requirement(extra) for each in pip for extra in each.extras]

    def plain(requirements):
        return {canonicalize_name(each.name): each.specifier for each in requirements}

    assert plain(conda) == plain(pip)


def test_the_lock_file_pins_every_requirement():
    text = (ROOT / "requirements.lock").read_text(encoding="utf-8")
    pins = re.findall(r"^([\w.-]+)==(\S+)", text, re.MULTILINE)
    extras = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]
    for wanted in map(Requirement, [*PROJECT["dependencies"], *extras]):
        versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
        assert versions or wanted.name == "ssepld", wanted
        holds = any if wanted.marker and versions else all
        assert holds(version in wanted.specifier for version in versions), wanted


def test_every_public_name_resolves():
    assert all(getattr(ssepld, name) is not None for name in dir(ssepld))
    assert not hasattr(ssepld, "no_such_name")
