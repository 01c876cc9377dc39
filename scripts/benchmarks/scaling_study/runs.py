"""Making the data, and running one command under the launcher."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lifmpi.system.launching import Launcher, Layout

FIELD = ("--family", "exponential", "--set", "variance=1", "--set", "range=0.03", "--set", "nugget=0.01")
FIELD += ("--simulator", "sequential")
FIT = ("--family", "exponential", "--neighbours", "12")
PAPER_MODEL = ("--family", "exponential", "--anisotropy", "axes")
PAPER = (  # Table 5 of the LIF paper, as in commands.py
    *PAPER_MODEL,
    *("--mean", "zero", "--fix", "nugget=0", "--start", "range_1=4,range_2=8"),
    *("--bounds", "range_1=0.1:50,range_2=0.1:50"),
    *("--filter", "polynomial", "--order", "2", "--binning", "rectangular", "--bins", "200"),
)
SMALL = 4096  # sites, of a job that loads the libraries and kernels of a large one


ONE_CORE = Layout(1, 1)


@dataclass(frozen=True)
class Run:
    layout: Layout
    record: dict  # the JSON of the command
    ranks: list[dict]  # what the probe has found on each

    @property
    def sites(self) -> int:
        return self.record.get("fit", self.record)["n"]

    @property
    def seconds(self) -> float:
        """From file to file, start-up aside."""
        return self.ranks[0]["seconds"]

    @cached_property
    def steps(self) -> np.ndarray:
        """Processor time, bytes sent and messages sent, each by rank and step."""
        return np.array([[step[1:] for step in rank["steps"]] for rank in self.ranks]).transpose(2, 0, 1)

    @property
    def work(self) -> np.ndarray:
        return self.steps[0].sum(axis=1)

    @property
    def master_alone(self) -> np.ndarray:
        """The processor time by which the master outlasts the others, in the steps in which they have little to do."""
        own, others = self.steps[0][0], self.steps[0][1:].max(axis=0, initial=0)
        return np.where(own > 1.5 * others, own - others, 0)

    @property
    def master_seconds(self) -> float:
        return float(self.master_alone.sum())

    @property
    def path(self) -> np.ndarray:
        """The critical path: the time of each step's slowest rank."""
        return self.steps[0].max(axis=0)

    @property
    def start_up(self) -> float:
        """How much longer the same job took as the warm-up, in the steps in which that is more than noise."""
        first = np.max([rank["first"] for rank in self.ranks], axis=0)
        return float((first - self.path)[first > 1.5 * self.path].sum())

    @property
    def held_bytes(self) -> int:
        """The largest peak above that of an idle rank."""
        return max(rank["peak_bytes"] - rank["idle_bytes"] for rank in self.ranks)

    @property
    def result(self) -> list:
        fit = self.record.get("fit", self.record)
        return [fit[key] for key in ("estimates", "standard_errors", "objective", "log_likelihood")]


@dataclass(frozen=True)
class Runner:
    launcher: Launcher
    folder: Path  # for the simulated data
    widest: Layout  # which simulates
    checkout: Path | None = None  # whose lifmpi is measured, if not the one that is installed

    @property
    def saved(self) -> Path:
        """The latest fit."""
        return self.folder / "fit.h5"

    def fit(self, layout: Layout, data: Path) -> Run:
        warm_up = "fit", self.uniform(max(8192, 512 * layout.ranks)), *FIT, "--out", self.folder / "small.h5"
        return self._probed(layout, warm_up, ("fit", data, *FIT, "--out", self.saved))

    def job(self, name: str, sites: int, flags: list[str]) -> tuple:
        """Return the command of the default fit, the default map, or the paper's job."""
        if name == "paper":
            design = "--n", sites, "--extent", sites**0.5 / 20, "--sites", "perturbed", "--delta", 5
            data = self._field(f"paper-{sites}.h5", *design, *PAPER_MODEL, "--set", "range_1=2,range_2=5")
            return "fit", data, *PAPER, *flags
        return name, self.uniform(sites), *flags

    def replayed(self, layout: Layout, command: tuple, replays: int) -> Run:
        return self._probed(layout, (), command, replays)

    def start_up(self, layout: Layout, small: tuple, repeats: int) -> float:
        return float(np.median([self._probed(layout, small, small).start_up for _ in range(repeats)]))

    def predict(self, layout: Layout, *targets: object) -> Run:
        """Map the latest fit."""
        out = "--out", self.folder / "map.h5"
        warm_up = "predict", self.folder / "small.h5", "--at", self.uniform(8192), *out
        return self._probed(layout, warm_up, ("predict", self.saved, *targets, *out))

    def uniform(self, sites: int) -> Path:
        """Return a file of a field with a million sites to the unit square, so that all sizes are equally hard."""
        return self._field(f"uniform-{sites}.h5", "--n", sites, "--extent", (sites / 1e6) ** 0.5, *FIELD)

    def clustered(self, sites: int) -> Path:
        """Return a file with nine tenths of the sites in 40 clusters, whose sizes and widths differ a hundredfold."""
        from lifmpi.io.writers.outputs import write_table

        if (path := self.folder / f"clustered-{sites}.h5").exists():
            return path
        generator = np.random.default_rng(0)
        shares, widths = 10 ** generator.uniform(-2, 0, 40), 10 ** generator.uniform(-3.3, -1.3, 40)
        cluster = generator.choice(40, sites, p=shares / shares.sum())
        coords = generator.random((40, 2))[cluster] + widths[cluster, None] * generator.standard_normal((sites, 2))
        coords[: sites // 10] = generator.random((sites // 10, 2))
        coords = generator.permutation(coords) * (sites / 1e6) ** 0.5
        write_table(self.folder / "sites.h5", {"x": coords[:, 0], "y": coords[:, 1]})
        return self._field(path.name, "--at", self.folder / "sites.h5", *FIELD)

    def _field(self, name: str, *design: object) -> Path:
        path = self.folder / name
        if not path.exists():
            self.launcher.lifmpi(self.widest, "simulate", [*map(str, design), "--out", str(path)])
        return path

    def _probed(self, layout: Layout, warm_up: tuple, command: tuple, replays: int = 0) -> Run:
        shared, probe = ("--threads", layout.threads, "--json", "--quiet"), Path(__file__).with_name("probe.py")
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            if "--out" not in command:
                shared += ("--out", self.folder / f"result-{os.getpid()}.h5")
            arguments = probe, folder, replays, *(warm_up and warm_up + shared), "--", *command, *shared
            record = self._python(layout, *arguments)
            ranks = [
                json.loads(path.read_text()) for path in sorted(Path(folder).iterdir(), key=lambda one: int(one.stem))
            ]
        (self.folder / f"result-{os.getpid()}.h5").unlink(missing_ok=True)
        run = Run(layout, record, ranks)
        if len(ranks) != layout.ranks:
            sys.exit(f"the launcher gave {len(ranks)} ranks for {layout}: it needs {{ranks}}")
        print(f"{command[0]}, {run.sites:,} on {layout}: {run.seconds:.2f} s", file=sys.stderr, flush=True)
        return run

    def _python(self, layout: Layout, *arguments: object) -> dict:
        command = [*self.launcher.words(layout), sys.executable, *map(str, arguments)]
        variables = {**os.environ, "PYTHONPATH": str(self.checkout)} if self.checkout else None
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=variables)
        if done.returncode:
            sys.exit(f"{shlex.join(command)}\nended with status {done.returncode}:\n{done.stderr.decode()}")
        # MPI libraries print their own warnings on standard output.
        return json.loads(next(line for line in done.stdout.splitlines() if line.startswith(b"{")))
