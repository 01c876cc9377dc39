"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from launch import environment
from shared_data import shared_file

ROOT = Path(__file__).parents[1]


def run_examples(page, folder):
    """Run every sh and python block but those that set up an environment."""
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    env = environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for language, code in blocks:
        if "scripts/" not in code:
            command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(
                command, cwd=folder, env=env, capture_output=True, text=True, stdin=subprocess.DEVNULL
            )
            assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("commands", "model", "validation", "questions", "variables", "time")),
    ],
)
def test_examples(page, tmp_path):
    run_examples(page, tmp_path)
    assert (tmp_path / "fit.h5").exists()


def test_tutorial(tmp_path):
    pd.read_csv(shared_file("bcef.csv.gz"))[::40].to_csv(tmp_path / "bcef.csv.gz", index=False)
    run_examples("docs/tutorial.md", tmp_path)
    assert all((tmp_path / name).exists() for name in ("fit.html", "heights.csv", "heights.png", "heights.tif"))


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in (ROOT / "README.md").read_text()
