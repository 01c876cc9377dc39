"""Making the data, and running one fit under the launcher."""

import json
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

FIELD = ("--family", "exponential", "--set", "variance=1", "--set", "range=0.03", "--set", "nugget=0.01")
FIT = ("--family", "exponential", "--neighbours", "12")
PHASES = ("setup", "optimise", "uncertainty")


class Layout(NamedTuple):
    ranks: int
    threads: int

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    def __str__(self) -> str:
        return f"{self.ranks} × {self.threads}"


ONE_CORE = Layout(1, 1)


@dataclass(frozen=True)
class Run:
    layout: Layout
    record: dict  # the JSON of the fit

    @property
    def sites(self) -> int:
        return self.record["n"]

    @property
    def seconds(self) -> float:
        """Start-up and reading aside."""
        return self.phase("total") - self.phase("start") - self.phase("read")

    @property
    def master_seconds(self) -> float:
        """The time outside calls of the team, in which all other ranks and threads wait."""
        return self.seconds - self.by_rank("call_seconds")[0]

    @property
    def calls(self) -> list[dict]:
        return self.record["usage"]["ranks"][0]["calls"]

    @property
    def result(self) -> list:
        return [self.record[key] for key in ("estimates", "standard_errors", "objective", "log_likelihood")]

    def phase(self, name: str) -> float:
        return self.record["seconds"].get(name, 0.0)

    def by_rank(self, figure: str) -> np.ndarray:
        return np.array([rank[figure] for rank in self.record["usage"]["ranks"]])

    def imbalance(self, figure: str = "work_seconds") -> float:
        return self.by_rank(figure).max() / self.by_rank(figure).mean()


@dataclass(frozen=True)
class Runner:
    launcher: str  # with {ranks} and {threads}
    folder: Path  # for the simulated data
    widest: Layout  # which simulates

    def fit(self, layout: Layout, data: Path, flags: tuple[str, ...] = FIT) -> Run:
        run = Run(layout, self._lifmpi(layout, "fit", data, *flags))
        if run.record["ranks"] != layout.ranks:
            sys.exit(f"the launcher gave {run.record['ranks']} ranks for {layout}: it needs {{ranks}}")
        print(f"{run.sites:,} sites on {layout}: {run.seconds:.2f} s", file=sys.stderr, flush=True)
        return run

    def uniform(self, sites: int) -> Path:
        """Return a file of a field with a million sites to the unit square, so that all sizes are equally hard."""
        return self._field(f"uniform-{sites}.h5", "--n", sites, "--extent", (sites / 1e6) ** 0.5)

    def clustered(self, sites: int) -> Path:
        """Return a file with nine tenths of the sites in 40 clusters, whose sizes and widths differ a hundredfold."""
        from lifmpi.io.writing import write_table

        generator = np.random.default_rng(0)
        shares, widths = 10 ** generator.uniform(-2, 0, 40), 10 ** generator.uniform(-3.3, -1.3, 40)
        cluster = generator.choice(40, sites, p=shares / shares.sum())
        coords = generator.random((40, 2))[cluster] + widths[cluster, None] * generator.standard_normal((sites, 2))
        coords[: sites // 10] = generator.random((sites // 10, 2))
        write_table(self.folder / "sites.h5", {"x": coords[:, 0], "y": coords[:, 1]})
        return self._field(f"clustered-{sites}.h5", "--at", self.folder / "sites.h5")

    def _field(self, name: str, *design: object) -> Path:
        path = self.folder / name
        if not path.exists():
            self._lifmpi(self.widest, "simulate", *design, *FIELD, "--simulator", "sequential", "--out", path)
        return path

    def _lifmpi(self, layout: Layout, *arguments: object) -> dict:
        command = [*shlex.split(self.launcher.format(**layout._asdict())), sys.executable]
        command += map(str, (Path(__file__).with_name("probe.py"), *arguments, "--threads", layout.threads))
        try:
            done = subprocess.run([*command, "--json", "--quiet"], stdin=subprocess.DEVNULL, capture_output=True)
        except OSError as error:
            sys.exit(f"cannot start {command[0]} ({error.strerror}): give --launcher")
        if done.returncode:
            sys.exit(f"{shlex.join(command)}\nended with status {done.returncode}:\n{done.stderr.decode()}")
        # MPI libraries print their own warnings on standard output.
        return json.loads(next(line for line in done.stdout.splitlines() if line.startswith(b"{")))
