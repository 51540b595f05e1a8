"""Scenarios from names, tables, TOML and JSON, and back."""

import dataclasses
import hashlib
import itertools
import json
import logging
import os
import tomllib
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from aoi_gym.errors import InputError, unknown
from aoi_gym.scenario.fields import Table, canonical, canonical_keys, explain
from aoi_gym.scenario.law import Law
from aoi_gym.scenario.presets import PRESETS
from aoi_gym.scenario.system import Scenario
from aoi_gym.storage import check_free, decode, write_text

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]
VERSION = 2
"""It added the keys of networks. A scenario without them is written as version 1."""
MAX_BYTES = 512 * 2**20
_LONG_LIST = 2000
"""Longer lists are written to TOML as text, which parses far faster than an array."""


def load_scenario(scenario: ScenarioLike = "paper") -> Scenario:
    """A scenario from a preset's name, a TOML or JSON file, or a dict shaped like such a file."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return _from_table(scenario, "custom")
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario must be a preset, a path or a Scenario, not {scenario!r}")
    if isinstance(scenario, str) and canonical(scenario, "-") in PRESETS:
        return _preset(canonical(scenario, "-"))
    path = Path(scenario).expanduser()
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"there is no scenario file {path}; check the path")
        raise unknown("preset", str(scenario), PRESETS)
    try:
        return _from_table(_parse(path), path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@cache
def _preset(name: str) -> Scenario:
    return dataclasses.replace(PRESETS[name][1](), name=name)


def _parse(path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"a scenario file may hold {MAX_BYTES >> 20} MiB; use fewer samples")
    text, assumed = decode(path.read_bytes())
    if assumed:
        logging.getLogger(__name__).warning("%s is not UTF-8, so it is read as Windows-1252", path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        return (
            json.loads(text, object_pairs_hook=canonical_keys) if is_json else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _from_table(table: Any, name: str) -> Scenario:
    if not isinstance(table, Mapping):
        raise InputError('a scenario must be a table with a list of "sources"')
    table = {"name": name, **canonical_keys(table.items())}
    if (version := table.pop("version", VERSION)) not in (1, 2, "1", "2"):
        raise InputError(
            f"version: this aoi-gym reads up to {VERSION}, not {version!r}; upgrade it"
        )
    try:
        return TypeAdapter(Scenario).validate_python(table)
    except ValidationError as error:
        raise explain(error) from None


def _fields(value: Any) -> dict[str, Any]:
    table = {"family": value.family} if isinstance(value, Law) else {}
    for field in dataclasses.fields(value):
        if (item := getattr(value, field.name)) is not None:
            table[field.name] = item
    return {key: _fields(item) if isinstance(item, Table) else item for key, item in table.items()}


def to_table(scenario: Scenario) -> dict[str, Any]:
    """The scenario as plain data that ``load_scenario`` reads back."""
    sources = [
        _fields(source) | {"count": len(list(run))}
        for source, run in itertools.groupby(scenario.sources)
    ]
    table = {"version": 1, "name": scenario.name, "model": scenario.model}
    if scenario.is_network:
        table |= {"version": VERSION, "channels": scenario.channels, "polled": scenario.polled}
    return table | {"sources": sources}


def as_argument(scenario: ScenarioLike) -> str | dict[str, Any]:
    """Plain data that stands for a scenario anywhere: a preset's name, or else its whole table."""
    scenario = load_scenario(scenario)
    is_preset = scenario.name in PRESETS and scenario == _preset(scenario.name)
    return scenario.name if is_preset else to_table(scenario)


@lru_cache(maxsize=64)
def fingerprint(scenario: Scenario) -> str:
    """A digest of all that a scenario says, but for its own name."""
    table = to_table(scenario) | {"name": ""}
    return hashlib.sha256(json.dumps(table).encode()).hexdigest()


def _toml(table: dict[str, Any], prefix: str = "") -> str:
    text = ""
    for key, value in table.items():
        if isinstance(value, list):
            text += "".join(f"\n[[{key}]]\n{_toml(item, f'{key}.')}" for item in value)
        elif isinstance(value, dict):
            text += f"\n[{prefix}{key}]\n{_toml(value)}"
        elif isinstance(value, tuple) and len(value) > _LONG_LIST:
            rows = (" ".join(map(repr, value[i : i + 500])) for i in range(0, len(value), 500))
            text += f"{key} = '''\n" + "\n".join(rows) + "\n'''\n"
        else:  # JSON's numbers, arrays and strings are TOML's too, but for DEL
            text += f"{key} = " + json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
            text += "\n"
    return text


def save_scenario(
    scenario: ScenarioLike, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a scenario as JSON if ``path`` ends in .json, and otherwise as TOML."""
    path = Path(path)
    check_free(path, overwrite)
    table = to_table(load_scenario(scenario))
    del table["name"]  # the file's own name serves, and a copy then has another
    write_text(path, json.dumps(table) + "\n" if path.suffix.lower() == ".json" else _toml(table))
