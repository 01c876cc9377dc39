"""Running cases on one rank and on three. As a program, this is the part that each rank runs."""

import json
import os
import sys
import traceback
import warnings
from pathlib import Path

from launch import run_here, run_python

from combinations.options import refusals

VARYING = {"seconds", "usage", "ranks", "threads"}


def steady(record):
    if not isinstance(record, dict):
        return record
    return {key: steady(part) for key, part in record.items() if key not in VARYING}


def run_commands(folder, out):
    """Return each command's status, result and messages, up to the first that is refused."""
    os.chdir(folder)
    results = []
    for line in json.loads(Path("commands.json").read_text()):
        done = run_here(*(word.replace("OUT", out) for word in line))
        results.append([done.returncode, steady(json.loads(done.stdout or "{}")), done.stderr.replace(out, "OUT")])
        if done.returncode not in (0, 3):
            break
    return results


def run_all(folders, out, ranks):
    """One job takes many cases. After a crash, the next goes on behind it."""
    for folder in folders:
        (folder / out).mkdir()
    while left := [folder for folder in folders if not (folder / f"{out}.json").exists()]:
        tests = {"PYTHONPATH": Path(__file__).parents[1], "OGR_CURRENT_DATE": "2000-01-01T00:00:00Z"}
        done = run_python("-m", __name__, out, *left, ranks=ranks, env=tests, timeout=400 + 20 * len(left))
        for folder in [folder for folder in left if not (folder / f"{out}.json").exists()][:1]:
            (folder / f"{out}.json").write_text(json.dumps([[1, {}, done.stderr[-3000:]]]))


def fault_of(case, folder):
    """Return what is wrong with a case that has run, or ""."""
    from combinations.formulas import check

    alone, spread = (json.loads((folder / f"{out}.json").read_text()) for out in ("alone", "spread"))
    status, _, message = alone[-1]
    if expected := refusals(case):
        is_by_table = status == 2 and any(f"error: {one}" in message for one in expected)
        return "" if is_by_table and spread[-1][0] == 2 else f"not refused by the table: {status} {message}"
    for status, _, message in (*alone, *spread):
        if status not in (0, 3) or "failed and is left out" in message:
            return f"status {status}: {message}"
    if [one[:2] for one in alone] != [one[:2] for one in spread]:
        return "the JSON differs between one rank and three"
    for file in (file for file in (folder / "alone").iterdir() if file.name != "fit.h5"):  # which holds the seconds
        if file.read_bytes() != (folder / "spread" / file.name).read_bytes():
            return f"{file.name} differs between one rank and three"
    try:
        with warnings.catch_warnings(action="ignore"):
            check(case, folder, folder / "alone")
    except Exception:
        return traceback.format_exc(limit=-2)
    return ""


def faults_of(numbered_cases, root):
    """Return by its number what is wrong with each case that fails."""
    from combinations.files import command_lines, write_inputs

    folders = {number: root / str(number) for number in numbered_cases}
    for number, case in numbered_cases.items():
        folders[number].mkdir(parents=True)
        write_inputs(case, number, folders[number])
        (folders[number] / "commands.json").write_text(json.dumps(command_lines(case, "OUT")))
    run_all([*folders.values()], "alone", None)
    run_all([*folders.values()], "spread", 3)
    faults = {number: fault_of(case, folders[number]) for number, case in numbered_cases.items()}
    return {number: f"{[*numbered_cases[number].values()]}\n{fault}" for number, fault in faults.items() if fault}


if __name__ == "__main__":
    from lifmpi.system.launchers import launched_rank

    warnings.simplefilter("error", RuntimeWarning)
    for given in sys.argv[2:]:
        found = run_commands(given, sys.argv[1])
        if launched_rank() == 0:
            Path(f"{sys.argv[1]}.json").write_text(json.dumps(found))
