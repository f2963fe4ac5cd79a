"""A scenario lists only what differs from the base of its study."""

from collections.abc import Mapping
from typing import Any

from jaxwhale.errors import InputError, suggestion

FORMAT = 1
_NAMED_SECTIONS = ("catches", "observations", "covariates", "random", "rules")  # their entries merge key by key
_OWN_KEYS = ("description", "run")  # not passed on by `extends`


def check_format(study: Mapping[str, Any], source: str) -> None:
    version = study.get("format")
    if version is None:
        raise InputError(f"{source}: the key 'format' is missing. Begin the file with 'format = {FORMAT}'.")
    if type(version) is not int or version < 1:
        raise InputError(f"{source}, format: {version!r} is not a format version. Write 'format = {FORMAT}'.")
    if version > FORMAT:
        raise InputError(f"{source}: this file has format {version}; this jaxwhale reads up to {FORMAT}. Upgrade it.")


def scenario_names(study: Mapping[str, Any], source: str) -> list[str]:
    """The first is the default."""
    scenarios = study.get("scenarios") or {"base": {}}
    if not isinstance(scenarios, Mapping) or not all(isinstance(entry, Mapping) for entry in scenarios.values()):
        raise InputError(f"{source}, scenarios: each scenario is a section, such as [scenarios.base].")
    return list(scenarios)


def scenario_settings(study: Mapping[str, Any], name: str, source: str, chain: tuple[str, ...] = ()) -> dict[str, Any]:
    names = scenario_names(study, source)
    if name not in names:
        place = f"{source}, scenarios.{chain[-1]}.extends" if chain else source
        raise InputError(f"{place}: there is no scenario '{name}'. {suggestion(name, names)}")
    if name in chain:
        raise InputError(f"{source}, scenarios.{name}.extends: scenarios extend each other in a circle.")
    changes = dict((study.get("scenarios") or {}).get(name, {}))
    if chain:
        changes = {key: value for key, value in changes.items() if key not in _OWN_KEYS}
    if "extends" in changes:
        settings = scenario_settings(study, changes.pop("extends"), source, (*chain, name))
    else:
        settings = {key: value for key, value in study.items() if key not in ("format", "scenarios")}
    dropped = changes.pop("drop", [])
    if not isinstance(dropped, list) or not all(isinstance(path, str) for path in dropped):
        raise InputError(f'{source}, scenarios.{name}.drop: expected a list, such as ["observations.marks"].')
    for path in dropped:
        settings = _without(settings, path, f"{source}, scenarios.{name}.drop")
    for key, value in changes.items():
        base = settings.get(key)
        equations = key == "dynamics" and isinstance(base, Mapping) and base.get("kind") == "equations"
        if key == "trial" and isinstance(base, Mapping) and isinstance(value, Mapping) and "survey" in value:
            value = {**value, "survey": _merged(base.get("survey"), value["survey"], 1)}
        settings[key] = _merged(base, value, 3 if equations else 2 if key in _NAMED_SECTIONS else 1)
    return settings


def _merged(base: Any, change: Any, depth: int) -> Any:
    if depth == 0 or not (isinstance(base, Mapping) and isinstance(change, Mapping)):
        return change
    if isinstance(change.get("kind"), str) and change["kind"] != base.get("kind"):
        return change
    return {**base, **{key: _merged(base.get(key), value, depth - 1) for key, value in change.items()}}


def _without(section: Any, path: str, place: str) -> dict[str, Any]:
    keys = list(section) if isinstance(section, Mapping) else []
    if path in keys:  # a name may itself hold dots
        return {key: value for key, value in section.items() if key != path}
    head, _, rest = path.partition(".")
    if head not in keys:
        raise InputError(f"{place}: there is no '{head}' to drop. {suggestion(head, keys)}")
    return {**section, head: _without(section[head], rest, place)}
