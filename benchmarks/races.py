"""Each job beside its peer. A race counts only if both sides give the same answer."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import state_spaces
from benchmarks.measure import ROOT, Lines, run_ours, run_process

PEERS = ROOT / "benchmarks/peers"
ESTIMATES = ("K_EG", "K_WI", "K_EI", "K_FE", "r", "lambda_1", "lambda_3")


class MissingPeerError(Exception):
    pass


class DisagreementError(Exception):
    pass


class Side(NamedTuple):
    samples: list[float]  # seconds, or a rate
    lines: Lines


class Race(NamedTuple):
    unit: str
    ours: Side
    peer: Side

    @property
    def ratio(self) -> float:
        ratio = float(np.median(self.ours.samples) / np.median(self.peer.samples))
        return 1 / ratio if self.unit == "s" else ratio


def require_r(package: str) -> None:
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        raise MissingPeerError(f"R with {package} (Debian: r-cran-{package.lower()})")


def agree(ours: Lines, peer: Lines, *names: str, relative: float = 0.0, absolute: float = 0.0) -> None:
    for name in names:
        if not np.allclose(ours[name], peer[name], rtol=relative, atol=absolute):
            raise DisagreementError(f"{name} is {ours[name]} here and {peer[name]} in the peer")


def joined(runs: list[Lines]) -> Lines:
    return {name: [value for run in runs for value in run[name]] for name in runs[0]}


def race(unit: str, key: str, ours: Lines, peer: Lines) -> Race:
    return Race(unit, Side(ours[key], ours), Side(peer[key], peer))


def _of_samplers(ours: Lines, peer: Lines, names: tuple[str, ...]) -> Race:
    error = 1.25 * np.sqrt(1 / np.array(ours["min_ess_bulk"]) + 1 / np.array(peer["min_ess_bulk"])).max()
    for name in names:
        agree(ours, peer, f"median_{name}", absolute=4.5 * error * max(peer[f"sd_{name}"]))
    for side in (ours, peer):
        side["ess_per_s"] = list(np.array(side["min_ess_bulk"]) / side["sampling_s"])
    return race("ESS/s", "ess_per_s", ours, peer)


@cache
def _tmb(template: str, build: Path) -> Lines:
    require_r("TMB")
    return run_process("Rscript", PEERS / "tmb/egi.R", "data/egi-fin", build / template, template)


@dataclass(frozen=True)
class Races:
    build: Path  # keeps the peers' compiled code between runs
    repeats: int  # of the jobs that take a minute

    def gradient(self, template: str = "egi") -> Race:
        peer, ours = _tmb(template, self.build), run_ours("ours", "gradient")
        agree(ours, peer, "nll_at_published", "gradient_at_published", absolute=1e-7)
        return race("s", "gradient_s", ours, peer)

    def gradient_lean_peer(self) -> Race:
        return self.gradient("egi_lean")

    def fit(self) -> Race:
        peer, ours = _tmb("egi", self.build), run_ours("ours", "fit")
        agree(ours, peer, "fit_nll", absolute=1e-5)
        agree(ours, peer, *ESTIMATES, relative=1e-3)
        return race("s", "fit_s", ours, peer)

    def first_fit(self) -> Race:
        require_r("TMB")
        peers, ours = [], []
        for _ in range(self.repeats):
            with tempfile.TemporaryDirectory() as empty:
                peers.append(run_process("Rscript", PEERS / "tmb/egi.R", "data/egi-fin", empty, "egi", "first"))
            ours.append(run_ours("ours", "first_fit"))
        agree(joined(ours), joined(peers), "fit_nll", absolute=1e-5)
        return race("s", "wall_s", joined(ours), joined(peers))

    def second_fit(self) -> Race:
        """The peer is the same command with an empty cache."""
        firsts, seconds = [], []
        for _ in range(self.repeats):
            with tempfile.TemporaryDirectory() as cache:
                for runs in (firsts, seconds):
                    runs.append(run_process(sys.executable, "-m", "benchmarks.command", JAXWHALE_CACHE=cache))
        agree(joined(seconds), joined(firsts), "fit_nll")
        return race("s", "wall_s", joined(seconds), joined(firsts))

    def laplace_100(self, years: int = 100) -> Race:
        require_r("TMB")
        with tempfile.TemporaryDirectory() as folder:
            state_spaces.schaefer_table(years).to_csv(table := Path(folder, "table.csv"), index=False)
            peer = run_process("Rscript", PEERS / "tmb/state_space.R", table, self.build / "albacore")
            ours = run_ours("ours", "laplace", table)
        agree(ours, peer, "fit_nll", absolute=1e-5)
        agree(
            ours, peer, *state_spaces.START, *(f"se_{name}" for name in (*state_spaces.START, "log_B")), relative=2e-3
        )
        return race("s", "fit_s", ours, peer)

    def laplace_1000(self) -> Race:
        return self.laplace_100(1000)

    def state_space_nuts(self) -> Race:
        """Each peer runs once, since it takes a minute or more; the better one counts."""
        require_r("rstan")
        require_r("rjags")
        with tempfile.TemporaryDirectory() as folder:
            for name, table in zip(("catches", "indices"), state_spaces.swordfish_tables(), strict=True):
                table.to_csv(Path(folder, f"{name}.csv"), index=False)
            command = ("Rscript", PEERS / "swordfish.R", folder, self.build / "swordfish")
            peers = [run_process(*command, sampler, os.cpu_count(), 1) for sampler in ("diag_e", "jags")]
        ours = run_ours("ours", "nuts", self.repeats, "swordfish")
        races = [_of_samplers(ours, peer, ("r", "K", "psi", "process_variance", "q1", "tau1")) for peer in peers]
        return min(races, key=lambda one: one.ratio)

    def nuts(self) -> Race:
        """Four chains of 500 warm-up and 1,000 kept transitions on each side."""
        require_r("rstan")
        command = ("Rscript", PEERS / "stan/egi.R", "data/egi-fin", self.build / "stan", 4, os.cpu_count(), 500, 1000)
        peer = joined([run_process(*command, seed) for seed in range(1, self.repeats + 1)])
        return _of_samplers(run_ours("ours", "nuts", self.repeats), peer, (*ESTIMATES, "M", "tau", "xi"))

    def _in_c(self, name: str, *arguments: object) -> Lines:
        if not shutil.which("cc"):
            raise MissingPeerError("a C compiler (Debian: gcc)")
        compile_s = run_process("cc", "-O2", "-o", self.build / name, PEERS / f"c/{name}.c", "-lm")["wall_s"]
        return run_process(self.build / name, *arguments) | {"compile_s": compile_s}

    def trial(self) -> Race:
        """The two have random numbers of their own, so only the trial without noise can agree closely."""
        ours = run_ours("ours", "trial")
        peer = self._in_c("rmp_trial", *ours["constants"], 400)
        agree(ours, peer, "check_catch", "check_final", relative=1e-4)
        agree(ours, peer, "catch_median", "final_median", absolute=0.03)
        return race("s", "trial_s", ours, peer)

    def sir(self) -> Race:
        peer, ours = self._in_c("humpback_sir", "data/humpback-b", 20_000, 1), run_ours("ours", "sir")
        agree(ours, peer, "check_K", "check_nll", relative=1e-7)
        agree(ours, peer, "median_r", "median_K", "median_N_2010", relative=0.05)
        return race("draws/s", "draws_per_s", ours, peer)

    def bootstrap(self) -> Race:
        require_r("TMB")
        K, subset = 20_000, 40
        with tempfile.TemporaryDirectory() as folder:
            ours = run_ours("ours", "bootstrap", folder, K, subset)
            replicates = Path(folder, "replicates.csv")
            peer = run_process(
                "Rscript", PEERS / "tmb/minke.R", "data/wg-minke-synthetic", self.build / "minke", K, replicates
            )
        agree(ours, peer, "observed_deviance", "deviance", absolute=0.01)
        return race("replicates/s", "replicates_per_s", ours, peer)
