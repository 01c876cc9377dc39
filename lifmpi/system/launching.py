"""Starting lifmpi under a launcher, on a layout of ranks and threads."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lifmpi.system.errors import InputError, Stopped

_POLL = 0.25  # seconds between looks for a signal. The end of a process is noticed at once
_GRACE = 10.0  # seconds that a launcher has to end its ranks
# Or Open MPI, 5 and 4, binds a rank and all its threads to one core.
_UNBOUND = {"PRTE_MCA_hwloc_default_binding_policy": "none", "OMPI_MCA_hwloc_base_binding_policy": "none"}


class Layout(NamedTuple):
    ranks: int
    threads: int

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    def __str__(self) -> str:
        return f"{self.ranks} × {self.threads}"


def parse_layouts(text: str) -> tuple[Layout, ...]:
    """Read 1x1,2x1,1x2. A number alone is so many ranks of one thread."""
    layouts = []
    for word in text.split(","):
        found = re.fullmatch(r"\s*0*([1-9]\d{0,8})\s*(?:[xX×]\s*0*([1-9]\d{0,8})\s*)?", word)
        if not found:
            raise InputError(f"--layouts needs RANKSxTHREADS, both at least 1, such as 1x1,4x2, not '{word}'")
        layouts.append(Layout(int(found[1]), int(found[2] or 1)))
    return tuple(dict.fromkeys(layouts))


def usual_layouts(cores: int) -> tuple[Layout, ...]:
    """Return ranks in powers of two, and all the cores as ranks and as threads."""
    doubling = (Layout(2**power, 1) for power in range(cores.bit_length()))
    return tuple(dict.fromkeys([*doubling, Layout(cores, 1), Layout(1, cores)]))


@dataclass(frozen=True)
class Launcher:
    """The `template` may hold {ranks} and {threads}. Without one, several ranks are started by mpirun."""

    template: str | None = None
    should_stop: Callable[[], bool] = bool

    def words(self, layout: Layout) -> list[str]:
        if self.template is None:
            # An extra puts the mpirun of its own library beside this Python.
            mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
            words = [mpirun, "-n", str(layout.ranks)] if layout.ranks > 1 else []
        else:
            try:
                words = [word.format(**layout._asdict()) for word in shlex.split(self.template)]
            except (ValueError, LookupError, AttributeError, TypeError):
                raise InputError(
                    f"--launcher needs a command whose only fields are {{ranks}} and {{threads}}, not '{self.template}'"
                ) from None
        if words and not shutil.which(words[0]):
            raise InputError(
                f"the launcher '{words[0]}' was not found: load your MPI module, or give another, as in "
                "--launcher 'srun -n {ranks} -c {threads}'"
            )
        return words

    def lifmpi(self, layout: Layout, command: str, words: Sequence[str], allowed: Collection[int] = (0,)) -> Any:
        """Run a command of lifmpi, and return its JSON. `allowed` are the exit statuses that are no failure."""
        flags = "--threads", str(layout.threads), "--json", "--quiet"
        line = [*self.words(layout), sys.executable, "-m", "lifmpi", command, *flags, *words]
        status, printed, said = self._run(line)
        # MPI libraries print their own warnings on standard output.
        records = [text for text in printed.splitlines() if text.startswith('{"')]
        if status in allowed and records:
            with suppress(ValueError):
                return json.loads(records[0])
        raise InputError(f"`lifmpi {command}` failed on {layout}, with status {status}: {_cause(said)}")

    def _run(self, line: list[str]) -> tuple[int, str, str]:
        variables, pipe = {**(_UNBOUND if self.template is None else {}), **os.environ}, subprocess.PIPE
        try:
            process = subprocess.Popen(
                line, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=variables, errors="replace"
            )
        except OSError as error:
            raise InputError(f"cannot start {line[0]}: {error.strerror}") from None
        with process:
            try:
                while not self.should_stop():
                    with suppress(subprocess.TimeoutExpired):
                        printed, said = process.communicate(timeout=_POLL)
                        if not (process.returncode and self.should_stop()):  # Slurm signals the ranks too
                            return process.returncode, printed, said
                raise Stopped("stopped by a signal")
            finally:
                _end(process)


def _end(process: "subprocess.Popen[str]") -> None:
    if process.poll() is None:
        process.terminate()
        try:
            process.communicate(timeout=_GRACE)
        except subprocess.TimeoutExpired:
            process.kill()


def _cause(said: str) -> str:
    """Pick from standard error lifmpi's own message, the end of a traceback, or else the launcher's first words."""
    lines = [line.strip() for line in said.splitlines() if any(map(str.isalpha, line))]
    own = [line.removeprefix("lifmpi: error: ") for line in lines if line.startswith("lifmpi: error: ")]
    raised = [line for line in lines if re.match(r"[\w.]+(Error|Exception)\b", line)]
    return next(iter([*own, *raised[::-1]]), " ".join(lines[:2]) or "it gave no result and no message")
