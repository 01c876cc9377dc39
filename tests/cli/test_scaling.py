"""`lifmpi scaling`. Real times mean nothing here, so its arithmetic and advice are checked on made-up ones."""

import csv
import json
import shlex
import sys

import pytest
from launch import environment, json_here, python_command, run_here

from lifmpi.reporting.scaling.results import Study, Timing
from lifmpi.reporting.scaling.text import advice
from lifmpi.system.launching import Layout

# A launcher that only notes what it is to start. It fails at the start whose number it is given.
PRETENDER = """
import json, pathlib, sys
log, (last, ranks, *command) = pathlib.Path("log"), sys.argv[1:]
with log.open("a") as file:
    print(json.dumps(command[3:]), file=file)
number = len(log.read_text().splitlines())
if number == int(last):
    sys.exit("the node has gone")
for out in (word[6:] for word in command if word.startswith("--out=")):
    pathlib.Path(out).touch()
record = dict.fromkeys(["standard_errors", "coefficients", "objective", "log_likelihood"])
record |= {"ranks": int(ranks), "errors": [], "hosts": [{"cores": 1, "threads": [1] * int(ranks)}], "n": 5}
record |= {"converged": True, "estimates": number, "usage": {"seconds": {"read": 0}, "ranks": [{"peak_bytes": 1}]}}
print(json.dumps(record))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("lifmpi.workflows.scaling._cached_files", int)  # other tests may be compiling meanwhile
    (tmp_path / "pretender.py").write_text(PRETENDER)
    return tmp_path


def pretender(last=0, ranks="{ranks}"):
    return "--launcher", f"{shlex.quote(sys.executable)} pretender.py {last} {ranks}"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_map_of_a_simulated_field_has_the_same_bits_on_two_ranks(folder):
    launcher = shlex.join(python_command(ranks="{ranks}")[:-1])
    study = "--sites", 300, "--layouts", "2x1,1x1", "--repeats", 1, "--launcher", launcher, "--out", "a/study"
    record = json_here("scaling", *study, "--job", "map", "--family", "exponential", "--grid", "9x9")
    two, one = record["runs"]
    assert record["same_bits"] and (two["study"], two["ranks"], two["threads"], two["sites"]) == ("strong", 2, 1, 300)
    assert two["speedup"] == 2 * two["efficiency"] == pytest.approx(one["seconds"] / two["seconds"])
    assert two["phases"].keys() == {"start", "read", "setup", "optimise", "uncertainty", "validate", "predict"}
    assert sum(two["phases"].values()) == pytest.approx(two["seconds"]) and min(two["phases"].values()) > 0
    out = folder / "a" / "study"
    assert {path.name for path in out.iterdir()} == {"runs.csv", "scaling.png", "scaling.html"}
    assert [float(row["start_seconds"]) for row in rows_of(out / "runs.csv")] == [
        run["phases"]["start"] for run in (two, one)
    ]
    page = (out / "scaling.html").read_text()
    assert page.count("<img") == 2 and f"Ask for {record['recommended']['ranks']} × 1" in page


def test_the_job_gets_the_users_words_and_differing_bits_are_told(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    words = "my data.csv", "--value", '"a,b"', "--missing", "-9e9", "--fix=nugget=0"
    record = json_here("scaling", "--repeats=2", *words[:3], "--layouts", "3x1", *pretender(), *words[3:])
    started = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
    assert [line[0] for line in started] == ["doctor", "fit", "fit", "fit"] and tuple(started[-1][-6:]) == words
    assert not record["same_bits"] and record["runs"][0]["repeats"] == 2
    page = (folder / "scaling" / "scaling.html").read_text()
    assert all(text in page for text in ("only 1 core", "need matplotlib", "different bits")) and "<img" not in page


def test_finished_runs_outlive_a_failure(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = run_here("scaling", "--sites", 900, "--sites-a-core", 200, "--layouts", "1,2", *pretender(9), "--quiet")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("failed on 2 × 1, with status 1: the node has gone (3 finished runs kept in scaling)\n")
    started = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
    assert [line[5] for line in started if line[0] == "simulate"] == ["--n=900", "--n=200", "--n=400"]
    kept = [(row["study"], row["ranks"]) for row in rows_of(folder / "scaling" / "runs.csv")]
    assert kept == [("strong", "1"), ("strong", "2"), ("weak", "1")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--layouts", "2x0"), "not '2x0'"),
        (("--layouts", "1x99999"), "1 × 99999 needs more than"),
        (("--launcher", "no-such-launcher -n {ranks}"), "'no-such-launcher' was not found"),
        (("--launcher", "mpirun -n {n}"), "only fields are"),
        (("--layouts", "4x1", *pretender(ranks=1)), "started 1 rank for the layout 4 × 1"),
        (("data.csv", "--sites", "1e4"), "is for simulated data"),
        (("--value", "z"), "needs a DATA file"),
        (("--repeats", 0), "at least 1"),
        (("--threads", 2), "--layouts gives them"),
        (("runs.csv", "--out", "."), "it is the input"),
        (("--out", "runs.csv"), "needs a folder"),
    ],
)
def test_refusals(folder, words, message):
    (folder / "runs.csv").write_text("x,y,z\n")
    done = run_here("scaling", *words)
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert not (folder / "scaling").exists()


def test_it_is_not_started_under_a_launcher(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "1")
    assert "without mpirun or srun" in run_here("scaling").stderr


def test_the_advice_for_times_that_are_made_up():
    def timing(ranks, threads, optimise, study="strong", sites=1000):
        return Timing(study, Layout(ranks, threads), sites, {"start": 1.0, "optimise": optimise}, 0, str(sites))

    timings = [timing(64, 1, 1.5), timing(2, 1, 99), timing(2, 1, 39), timing(2, 1, 35), timing(8, 1, 9.2)]
    timings += [timing(5, 2, 9), timing(2, 1, 3, "weak", 200), timing(64, 1, 4, "weak", 6400)]
    study = Study("fit", "", timings)
    assert study.same_bits
    assert [run.speedup for run in study.all_runs] == pytest.approx([16, 1, 40 / 10.2, 4, 1, 25.6])
    assert [run.efficiency for run in study.all_runs] == pytest.approx([0.5, 1, 10 / 10.2, 0.8, 1, 0.8])
    best, fastest, loss, weak = advice(study)
    assert best.startswith("Ask for 8 × 1") and "2.50 s, but 2.0 times the core-hours" in fastest
    assert "64 × 1 has an efficiency of 50%" in loss and "'start-up'" in loss
    assert "100 sites for each core, 64 × 1 has an efficiency of 80%" in weak
