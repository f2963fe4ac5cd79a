"""The commands. Each is a thin layer over the Python verb of the same name."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxwhale as jw
from jaxwhale.cli import options as opt
from jaxwhale.cli.output import BAD_INPUT, UNTRUSTED, saved, say, tell, write, write_json, write_table
from jaxwhale.cli.shared import SEVERAL, Given, study_command
from jaxwhale.errors import InputError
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


@study_command(app, SEVERAL, without=("device", "batch", "scheduler"))
def check(given: Given) -> None:
    """List every problem in a study, or show what was understood."""
    fixed = given.start()
    from jaxwhale.api.result import display_of

    found = jw.check(given.target, scenarios=given.scenarios or None, fix=fixed, seed=given.seed)
    with saved(found, given.save):
        if given.as_json:
            write_json(found.to_dict())
        elif found.ok:
            display = display_of(found)
            write_table(display.table)
            write("\n".join(["", *map(str, display.details)]))
            tell(found)
            write(found.verdict)
    if not found.ok:
        raise InputError(*found.problems)


@study_command(app, SEVERAL, without=("save",))
def run(
    given: Given,
    out: Annotated[
        Path | None, Option("--out", metavar="DIR", help="Where to write; by default results/STUDY.")
    ] = None,
) -> None:
    """Do the whole assessment: report.html, tables and saved results."""
    settings: dict[str, Any] = {"out": out, "scenarios": given.scenarios or None, "fix": given.start()}
    with given.client() as client:
        report = jw.run(given.target, seed=given.seed, client=client, **settings)
    for name, results in report.results.items():
        if "diagnose" in results:
            say(f"Diagnostics of {name}: {results['diagnose'].verdict}")
    tell(report)
    record = report.to_dict()
    if given.as_json:
        write_json(record)
    else:
        write_table(report.summary())
        if report.headline:
            write("\n".join(["", *report.headline]))
        if report.path.name not in record["stale"]:
            write(f"\n{report.path.resolve()}")
    # A script must not go on to read a stale file.
    raise typer.Exit(BAD_INPUT if record["stale"] else 0 if report.trusted else UNTRUSTED)


@study_command(app, without=("scheduler",))
def fit(
    given: Given,
    starts: Annotated[int, Option("--starts", help="How many starting points.")] = 24,
    posterior_mode: Annotated[bool, Option("--posterior-mode", help="Include the priors.")] = False,
) -> None:
    """Fit by maximum likelihood, or find the posterior mode; with every parameter fixed, evaluate."""
    model = given.model()
    given.deliver(lambda: jw.fit(model, starts=starts, seed=given.seed, posterior_mode=posterior_mode))


@study_command(app, without=("scheduler",))
def profile(
    given: Given,
    name: Annotated[str, Argument(help="A free parameter or a derived quantity.")],
    level: opt.Level = 0.95,
) -> None:
    """Profile the likelihood, and give the interval."""
    model = given.model()
    given.deliver(lambda: jw.profile(model, name, level=level, seed=given.seed), "lower", "upper")


@study_command(app)
def sample(
    given: Given,
    method: opt.Method = "nuts",
    level: opt.Level = 0.95,
    percentiles: opt.Percentiles = None,
    draws: opt.Draws = None,
    min_ess: opt.MinEss = None,
    max_draws: opt.MaxDraws = None,
    chains: Annotated[int, Option("--chains", help="NUTS: how many chains; hundreds suit a GPU.")] = 4,
    warmup: Annotated[int, Option("--warmup", help="NUTS: transitions of each chain spent on tuning.")] = 500,
    target_accept: Annotated[float, Option("--target-accept", help="NUTS: higher means smaller steps.")] = 0.85,
    proposal: Annotated[
        str, Option("--proposal", metavar="auto|prior|adapted", help="SIR: where to draw from.")
    ] = "auto",
) -> None:
    """Draw from the posterior."""
    model = given.model()
    settings: dict[str, Any] = {"method": method, "level": level, "seed": given.seed, "proposal": proposal}
    settings |= {"draws": draws, "min_ess": min_ess, "max_draws": max_draws, "percentiles": percentiles or ()}
    settings |= {"chains": chains, "warmup": warmup, "target_accept": target_accept}
    with given.client() as client:
        given.deliver(lambda: jw.sample(model, client=client, **settings), "summary", "divergences")


@study_command(app, without=("scheduler",))
def project(
    given: Given,
    catch: opt.Catches = None,
    method: opt.Method = "nuts",
    level: opt.Level = 0.95,
    percentiles: opt.Percentiles = None,
) -> None:
    """Project the posterior under future catches, and give the decision table."""
    model = given.model()
    from jaxwhale.api.project import checked_catches

    catches = opt.parse_catches(catch)
    checked_catches(model, catches)
    settings: dict[str, Any] = {"method": method, "level": level, "seed": given.seed, "percentiles": percentiles or ()}
    given.deliver(lambda: jw.project(jw.sample(model, **settings), catch=catches, seed=given.seed), "probabilities")


@study_command(app, SEVERAL)
def compare(
    given: Given,
    level: opt.Level = 0.95,
    percentiles: opt.Percentiles = None,
    min_ess: Annotated[int, Option("--min-ess", help="Effective draws behind each evidence.")] = 20_000,
) -> None:
    """Compare scenarios by evidence, AIC, AICc and leave-one-out prediction."""
    fixed = given.start()
    from jaxwhale.api.model import load_all

    models = load_all(given.target, given.scenarios, fixed)
    settings: dict[str, Any] = {"level": level, "min_ess": min_ess, "percentiles": percentiles or ()}
    with given.client() as client:
        given.deliver(lambda: jw.compare(models, seed=given.seed, client=client, **settings))


@study_command(app)
def bounds(
    given: Given,
    name: opt.Bounded = None,
    replicates: Annotated[
        int | None, Option("--replicates", help="At each grid point; by default the study's, or 1000.")
    ] = None,
    at: Annotated[
        list[float] | None, Option("--at", metavar="VALUE", help="Use this grid only (repeat for more).")
    ] = None,
    chunk_size: Annotated[int, Option("--chunk-size", help="Replicates in each piece of work.")] = 250,
    checkpoint: opt.Checkpoint = None,
) -> None:
    """Give lower confidence bounds by a bootstrap of the deviance. After a kill, the same command resumes."""
    model = given.model()
    settings: dict[str, Any] = {
        "replicates": replicates,
        "at": at or None,
        "chunk_size": chunk_size,
        "checkpoint": opt.checkpoint_folder(checkpoint),
    }
    with given.client() as client:
        given.deliver(lambda: jw.bounds(model, name, seed=given.seed, client=client, **settings), "bounds", "grid")


@study_command(app)
def coverage(
    given: Given,
    truth: Annotated[float, Option("--truth", help="The parameter's true value.")],
    name: opt.Bounded = None,
    trials: Annotated[int, Option("--trials", help="Simulated data sets.")] = 400,
    replicates: Annotated[int, Option("--replicates", help="For each test in a trial.")] = 400,
) -> None:
    """Measure how often the 5% bound lies below the truth."""
    model = given.model()
    settings: dict[str, Any] = {"truth": truth, "trials": trials, "replicates": replicates, "seed": given.seed}
    with given.client() as client:
        given.deliver(lambda: jw.coverage(model, name, client=client, **settings), "coverage")


@study_command(app, without=("scheduler",))
def diagnose(
    given: Given,
    peels: Annotated[int, Option("--peels", help="Years of data to take away, one by one.")] = 5,
    starts: Annotated[int, Option("--starts", help="Jittered starting points.")] = 20,
    replicates: Annotated[int, Option("--replicates", help="Simulated data sets in the self-test.")] = 100,
) -> None:
    """Check a fit, and say what to distrust."""
    model = given.model()
    given.deliver(
        lambda: jw.diagnose(model, peels=peels, starts=starts, replicates=replicates, seed=given.seed), "verdict"
    )


@study_command(app, without=("seed", "batch", "scheduler"))
def limit(
    given: Given,
    year: Annotated[int | None, Option("--year", help="The limit's first year; by default the projection's.")] = None,
) -> None:
    """Give each rule's catch limit, from the study's catches and surveys."""
    model = given.model()
    given.deliver(lambda: jw.limit(model, year=year), "limits")


@study_command(app)
def trial(given: Given, replicates: opt.TrialReplicates = None, checkpoint: opt.Checkpoint = None) -> None:
    """Test the rules in closed loop. Free parameters are sampled first. After a kill, the same command resumes."""
    model = given.model()
    settings: dict[str, Any] = {
        "replicates": replicates,
        "seed": given.seed,
        "checkpoint": opt.checkpoint_folder(checkpoint),
    }
    with given.client() as client:
        given.deliver(lambda: jw.trial(model, client=client, **settings), "statistics", "errors")


@study_command(app, "A trial to tune on (repeat for more).", without=("scheduler",))
def tune(
    given: Given,
    rule: Annotated[str, Argument(help="The rule to tune.")],
    goal: Annotated[
        str | None, Option("--target", metavar="STATISTIC=VALUE", help="Meet this with one setting.")
    ] = None,
    against: Annotated[
        str | None, Option("--against", metavar="RULE", help="Or seek most catch at this rule's risk.")
    ] = None,
    setting: Annotated[list[str] | None, Option("--setting", help="A setting to tune (repeat for more).")] = None,
    held_out: Annotated[
        list[str] | None, Option("--held-out", help="A scenario only to judge by (repeat for more).")
    ] = None,
    replicates: opt.TrialReplicates = None,
    steps: Annotated[int, Option("--steps", help="Along the gradient, with --against.")] = 60,
) -> None:
    """Find a rule's setting that meets a target, or its settings that give the most catch for a risk."""
    wanted = None if goal is None else opt.parse_fix([goal], "--target", "final_median=0.72")
    tuned = [given.named(name) for name in given.scenarios or ()] or [given.named(None)]
    others = [given.named(name) for name in held_out or ()]
    settings: dict[str, Any] = {"target": wanted, "against": against, "setting": setting or None, "held_out": others}
    settings |= {"replicates": replicates, "steps": steps, "seed": given.seed}
    given.deliver(lambda: jw.tune(tuned, rule, **settings), "settings", "verdict")
