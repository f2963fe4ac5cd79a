"""The options that commands have in common, declared once, and what a command does with them."""

import inspect
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from jaxwhale.cli import options as opt
from jaxwhale.cli.output import deliver
from jaxwhale.errors import InputError
from jaxwhale.io.atomic import require_writable


def _writable(path: Path | None) -> Path | None:
    if path is not None:
        require_writable(path)
    return path


@dataclass(frozen=True)
class Given:
    target: Annotated[
        str, Argument(help="A bundled study, a study file, or a folder with study.toml.", show_default=False)
    ]
    # A list even where one is allowed, because Click would keep the last of several without a word.
    scenarios: list[str] | None = None
    fix: Annotated[
        list[str] | None, Option("--fix", metavar="NAME=VALUE", help="Fix a parameter (repeat for more).")
    ] = None
    seed: Annotated[int, Option("--seed", help="The random seed.")] = 0
    as_json: opt.Json = False
    save: Annotated[
        Path | None,
        Option("--save", metavar="FILE", callback=_writable, help="Also save the result, for load_result()."),
    ] = None
    device: Annotated[
        str | None, Option("--device", metavar="cpu|gpu", help="Where to compute; by default JAX chooses.")
    ] = None
    batch: Annotated[
        str | None,
        Option("--batch", metavar="loop|vector", help="How to run many items; by default loop on a CPU, else vector."),
    ] = None
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Spread the work over a Dask cluster.")
    ] = None

    def start(self) -> dict[str, float]:
        """Set JAX up. Gives the fixed values, which are read first since that is quick."""
        fixed = opt.parse_fix(self.fix)
        opt.start_jax(self.device, self.batch)
        return fixed

    def model(self) -> Any:
        if self.scenarios and len(self.scenarios) > 1:
            raise InputError("--scenario: this command takes one. Use 'run' or 'compare' for several.")
        return self.named(self.scenarios[0] if self.scenarios else None)

    def named(self, scenario: str | None) -> Any:
        fixed = self.start()
        from jaxwhale.api.model import load

        return load(self.target, scenario=scenario, fix=fixed)

    def client(self) -> AbstractContextManager[Any]:
        return opt.dask_client(self.scheduler)

    def deliver(self, compute: Callable[[], Any], *keys: str) -> None:
        deliver(compute, keys, self.as_json, self.save)


ONE = "The scenario; by default the study's first."
SEVERAL = "A scenario (repeat for more); by default all."


def study_command(app: Typer, scenarios: str = ONE, without: Collection[str] = ()) -> Callable[[Any], Any]:
    """Register a function whose first parameter is a `Given`. `scenarios` is the help for that option."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        shared = dict(inspect.signature(Given).parameters)
        of_scenarios = Annotated[list[str] | None, Option("--scenario", help=scenarios)]
        shared["scenarios"] = shared["scenarios"].replace(annotation=of_scenarios)
        target, *options = (parameter for name, parameter in shared.items() if name not in without)
        own = list(inspect.signature(function).parameters.values())[1:]

        def command(**values: Any) -> None:
            given = {entry.name: values.pop(entry.name) for entry in fields(Given) if entry.name in values}
            function(Given(**given), **values)

        parameters = [target, *own, *options]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(function.__name__, help=inspect.getdoc(function))(command)
        return function

    return register
