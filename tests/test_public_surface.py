"""fixtures/public-surface.txt lists what users may rely on. Lines may be added; a released one never goes.
A function that has gained an optional keyword has a line for each of its signatures.

After adding something on purpose, write the file again with `python tests/test_public_surface.py`.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer.main
from pydantic import BaseModel

import jaxwhale as jw
from jaxwhale.cli.commands import app
from jaxwhale.io.study.fields import Section
from jaxwhale.model.priors import FAMILIES
from jaxwhale.model.quantities import NEED_A_YEAR, OVER_ALL_YEARS

FIXTURES = Path(__file__).parent / "fixtures"
# A section keeps the label that it was released under, wherever its class has moved since.
FIRST_HOMES = {"AgeStructured": "dynamics", "Movement": "dynamics", "Quantity": "advice", "ProcessError": "schema"}
PINNED = FIXTURES / "public-surface.txt"


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def python_names():
    for name in jw.__all__:
        thing = getattr(jw, name)
        yield f"python {name}{signature(thing) if inspect.isfunction(thing) else ''}"
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            for member in {*dir(thing), *fields}:
                method = getattr(thing, member, None)
                if not member.startswith("_"):
                    yield f"python {name}.{member}{signature(method) if inspect.isfunction(method) else ''}"


def command_line():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {word}" for parameter in command.params for word in parameter.opts)


def results():
    for path in FIXTURES.glob("format-1*/*.jaxwhale"):
        result = jw.load_result(path)
        kind = type(result).__name__
        yield from (f"json {kind} {key}" for key in result.to_dict())
        yield from (f"plot {kind} {plot}" for plot in result._plots())
        yield f"summary {kind} {', '.join(result.summary().reset_index())}"


def study_keys(section: type[BaseModel] = Section):
    for child in section.__subclasses__():
        name = child.__name__.removesuffix("Section")
        label = f"{FIRST_HOMES.get(name, child.__module__.rpartition('.')[2])}.{name}"
        yield from (f"study {label} {field.alias or key}" for key, field in child.model_fields.items())
        yield from study_keys(child)


def surface():
    kinds = [*(f"prior {name}" for name in FAMILIES), *(f"derived {kind}" for kind in NEED_A_YEAR + OVER_ALL_YEARS)]
    return sorted({*python_names(), *command_line(), *results(), *study_keys(), *kinds})


def with_earlier_signatures(lines):
    def extends(line, earlier):
        added = line.replace("(*", "(", 1) if earlier.endswith("()") else line
        return added.startswith(earlier[:-1] + ", ") and re.fullmatch(r"(, \w+=[^,]+)+\)", added[len(earlier) - 1 :])

    kept = [
        earlier
        for earlier in PINNED.read_text(encoding="utf-8").splitlines()
        if any(extends(line, earlier) for line in lines)
    ]
    return sorted({*lines, *kept})


def test_the_public_surface_is_the_pinned_one():
    assert with_earlier_signatures(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_nothing_else_shows_on_the_package():
    assert sorted(dir(jw)) == sorted(jw.__all__)


def test_the_manual_names_every_public_function_and_flag():
    manual = (FIXTURES.parents[1] / "docs/api.md").read_text(encoding="utf-8")
    flags = {line.split()[-1] for line in command_line() if "--" in line}
    assert [name for name in (*jw.__all__, *flags) if name not in manual] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(with_earlier_signatures(surface())) + "\n", encoding="utf-8")
