"""The commands. Each is a thin layer over the Python verb of the same name."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxwhale as jw
from jaxwhale.cli import options as opt
from jaxwhale.cli.output import BAD_INPUT, UNTRUSTED, deliver, say, tell, write, write_json, write_table
from jaxwhale.io import catalogue

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(wanted: bool) -> None:
    if wanted:
        write(f"jaxwhale {jw.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Assess whale populations.

    Exit status: 0 done; 2 bad input; 3 computed, but not to be trusted.
    """


@app.command("list")
def list_studies(as_json: opt.Json = False) -> None:
    """List the bundled studies and their scenarios."""
    files = {name: catalogue.read_toml(path) for name, path in catalogue.bundled().items()}
    studies = {
        name: {"title": study["title"], "scenarios": list(study.get("scenarios", ["base"]))}
        for name, study in files.items()
    }
    if as_json:
        return write_json({"studies": studies})
    for name, study in studies.items():
        title = "a template for your own stock" if name in catalogue.TEMPLATES else study["title"]
        write(f"{name}: {title}\n    {', '.join(study['scenarios'])}")
    return None


@app.command()
def init(
    study: Annotated[str, Argument(help="A bundled study; 'simple' is the template.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to put the copy.")],
) -> None:
    """Copy a study, to edit."""
    names = [path.name for path in catalogue.copy_study(study, folder)]
    write(f"Wrote {', '.join(names)} to {folder}.\nEdit them, then: jaxwhale check {folder}")


@app.command()
def check(
    target: opt.Target,
    scenarios: opt.Scenarios = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
) -> None:
    """List every problem in a study, or show what was understood."""
    opt.start_jax(None)
    from jaxwhale.cli.check import check_study

    check_study(target, scenarios, opt.parse_fix(fix), seed, as_json)


@app.command()
def run(
    target: opt.Target,
    out: Annotated[
        Path | None, Option("--out", metavar="DIR", help="Where to write; by default results/STUDY.")
    ] = None,
    scenarios: opt.Scenarios = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Do the whole assessment: report.html, tables and saved results."""
    opt.start_jax(device, batch)
    with opt.dask_client(scheduler) as client:
        report = jw.run(target, out=out, scenarios=scenarios or None, fix=opt.parse_fix(fix), seed=seed, client=client)
    for name, results in report.results.items():
        if "diagnose" in results:
            say(f"Diagnostics of {name}: {results['diagnose'].verdict}")
    tell(report)
    record = report.to_dict()
    if as_json:
        write_json(record)
    else:
        write_table(report.summary())
        if report.path.name not in record["stale"]:
            write(f"\n{report.path.resolve()}")
    # A script must not go on to read a stale file.
    raise typer.Exit(BAD_INPUT if record["stale"] else 0 if report.trusted else UNTRUSTED)


@app.command()
def fit(
    target: opt.Target,
    starts: Annotated[int, Option("--starts", help="How many starting points.")] = 24,
    posterior_mode: Annotated[bool, Option("--posterior-mode", help="Include the priors.")] = False,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
) -> None:
    """Fit by maximum likelihood, or find the posterior mode; with every parameter fixed, evaluate."""
    model = opt.open_model(target, scenario, fix, device, batch)
    deliver(lambda: jw.fit(model, starts=starts, seed=seed, posterior_mode=posterior_mode), (), as_json, save)


@app.command()
def profile(
    target: opt.Target,
    name: Annotated[str, Argument(help="A free parameter or a derived quantity.")],
    level: opt.Level = 0.95,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
) -> None:
    """Profile the likelihood, and give the interval."""
    model = opt.open_model(target, scenario, fix, device, batch)
    deliver(lambda: jw.profile(model, name, level=level, seed=seed), ("lower", "upper"), as_json, save)


@app.command()
def sample(
    target: opt.Target,
    method: opt.Method = "nuts",
    level: opt.Level = 0.95,
    draws: opt.Draws = None,
    min_ess: opt.MinEss = None,
    max_draws: opt.MaxDraws = None,
    chains: Annotated[int, Option("--chains", help="NUTS: how many chains; hundreds suit a GPU.")] = 4,
    warmup: Annotated[int, Option("--warmup", help="NUTS: transitions of each chain spent on tuning.")] = 500,
    target_accept: Annotated[float, Option("--target-accept", help="NUTS: higher means smaller steps.")] = 0.85,
    proposal: Annotated[
        str, Option("--proposal", metavar="auto|prior|adapted", help="SIR: where to draw from.")
    ] = "auto",
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Draw from the posterior."""
    model = opt.open_model(target, scenario, fix, device, batch)
    settings: dict[str, Any] = {"method": method, "level": level, "seed": seed, "proposal": proposal}
    settings |= {"draws": draws, "min_ess": min_ess, "max_draws": max_draws}
    settings |= {"chains": chains, "warmup": warmup, "target_accept": target_accept}
    with opt.dask_client(scheduler) as client:
        deliver(lambda: jw.sample(model, client=client, **settings), ("summary", "divergences"), as_json, save)


@app.command()
def project(
    target: opt.Target,
    catch: opt.Catches = None,
    method: opt.Method = "nuts",
    level: opt.Level = 0.95,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
) -> None:
    """Project the posterior under future catches, and give the decision table."""
    model = opt.open_model(target, scenario, fix, device, batch)
    from jaxwhale.api.project import checked_catches

    catches = opt.parse_catches(catch)
    checked_catches(model, catches)
    settings: dict[str, Any] = {"method": method, "level": level, "seed": seed}
    deliver(
        lambda: jw.project(jw.sample(model, **settings), catch=catches, seed=seed), ("probabilities",), as_json, save
    )


@app.command()
def compare(
    target: opt.Target,
    scenarios: opt.Scenarios = None,
    level: opt.Level = 0.95,
    min_ess: Annotated[int, Option("--min-ess", help="Effective draws behind each evidence.")] = 20_000,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Compare scenarios by evidence, AIC and AICc."""
    opt.start_jax(device, batch)
    from jaxwhale.api.model import load_all

    models = load_all(target, scenarios, opt.parse_fix(fix))
    with opt.dask_client(scheduler) as client:
        deliver(lambda: jw.compare(models, seed=seed, level=level, min_ess=min_ess, client=client), (), as_json, save)


@app.command()
def bounds(
    target: opt.Target,
    name: opt.Bounded = None,
    replicates: Annotated[
        int | None, Option("--replicates", help="At each grid point; by default the study's, or 1000.")
    ] = None,
    at: Annotated[
        list[float] | None, Option("--at", metavar="VALUE", help="Use this grid only (repeat for more).")
    ] = None,
    chunk_size: Annotated[int, Option("--chunk-size", help="Replicates in each piece of work.")] = 250,
    checkpoint: opt.Checkpoint = None,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Give lower confidence bounds by a bootstrap of the deviance. After a kill, the same command resumes."""
    model = opt.open_model(target, scenario, fix, device, batch)
    settings: dict[str, Any] = {
        "replicates": replicates,
        "at": at or None,
        "chunk_size": chunk_size,
        "checkpoint": opt.checkpoint_folder(checkpoint),
    }
    with opt.dask_client(scheduler) as client:
        deliver(lambda: jw.bounds(model, name, seed=seed, client=client, **settings), ("bounds", "grid"), as_json, save)


@app.command()
def coverage(
    target: opt.Target,
    truth: Annotated[float, Option("--truth", help="The parameter's true value.")],
    name: opt.Bounded = None,
    trials: Annotated[int, Option("--trials", help="Simulated data sets.")] = 400,
    replicates: Annotated[int, Option("--replicates", help="For each test in a trial.")] = 400,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Measure how often the 5% bound lies below the truth."""
    model = opt.open_model(target, scenario, fix, device, batch)
    settings: dict[str, Any] = {"truth": truth, "trials": trials, "replicates": replicates, "seed": seed}
    with opt.dask_client(scheduler) as client:
        deliver(lambda: jw.coverage(model, name, client=client, **settings), ("coverage",), as_json, save)


@app.command()
def diagnose(
    target: opt.Target,
    peels: Annotated[int, Option("--peels", help="Years of data to take away, one by one.")] = 5,
    starts: Annotated[int, Option("--starts", help="Jittered starting points.")] = 20,
    replicates: Annotated[int, Option("--replicates", help="Simulated data sets in the self-test.")] = 100,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
) -> None:
    """Check a fit, and say what to distrust."""
    model = opt.open_model(target, scenario, fix, device, batch)
    deliver(
        lambda: jw.diagnose(model, peels=peels, starts=starts, replicates=replicates, seed=seed),
        ("verdict",),
        as_json,
        save,
    )


@app.command()
def limit(
    target: opt.Target,
    year: Annotated[int | None, Option("--year", help="The limit's first year; by default the projection's.")] = None,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
) -> None:
    """Give each rule's catch limit, from the study's catches and surveys."""
    model = opt.open_model(target, scenario, fix, device, None)
    deliver(lambda: jw.limit(model, year=year), ("limits",), as_json, save)


@app.command()
def trial(
    target: opt.Target,
    replicates: opt.TrialReplicates = None,
    checkpoint: opt.Checkpoint = None,
    scenario: opt.Scenario = None,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
    scheduler: opt.Scheduler = None,
) -> None:
    """Test the rules in closed loop. Free parameters are sampled first. After a kill, the same command resumes."""
    model = opt.open_model(target, scenario, fix, device, batch)
    settings: dict[str, Any] = {"replicates": replicates, "seed": seed, "checkpoint": opt.checkpoint_folder(checkpoint)}
    with opt.dask_client(scheduler) as client:
        deliver(lambda: jw.trial(model, client=client, **settings), ("statistics", "errors"), as_json, save)


@app.command()
def tune(
    target: opt.Target,
    rule: Annotated[str, Argument(help="The rule to tune.")],
    goal: Annotated[
        str | None, Option("--target", metavar="STATISTIC=VALUE", help="Meet this with one setting.")
    ] = None,
    against: Annotated[
        str | None, Option("--against", metavar="RULE", help="Or seek most catch at this rule's risk.")
    ] = None,
    setting: Annotated[list[str] | None, Option("--setting", help="A setting to tune (repeat for more).")] = None,
    scenarios: Annotated[list[str] | None, Option("--scenario", help="A trial to tune on (repeat for more).")] = None,
    held_out: Annotated[
        list[str] | None, Option("--held-out", help="A scenario only to judge by (repeat for more).")
    ] = None,
    replicates: opt.TrialReplicates = None,
    steps: Annotated[int, Option("--steps", help="Along the gradient, with --against.")] = 60,
    fix: opt.Fix = None,
    seed: opt.Seed = 0,
    as_json: opt.Json = False,
    save: opt.Save = None,
    device: opt.Device = None,
    batch: opt.Batch = None,
) -> None:
    """Find a rule's setting that meets a target, or its settings that give the most catch for a risk."""
    wanted = None if goal is None else opt.parse_fix([goal], "--target", "final_median=0.72")
    tuned = [opt.open_model(target, [name], fix, device, batch) for name in scenarios or ()]
    tuned = tuned or [opt.open_model(target, None, fix, device, batch)]
    others = [opt.open_model(target, [name], fix, device, batch) for name in held_out or ()]
    settings: dict[str, Any] = {"target": wanted, "against": against, "setting": setting or None, "held_out": others}
    settings |= {"replicates": replicates, "steps": steps, "seed": seed}
    deliver(lambda: jw.tune(tuned, rule, **settings), ("settings", "verdict"), as_json, save)
