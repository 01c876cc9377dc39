"""The page and the command."""

import base64
import dataclasses
import io
import json
import re
import sys
from html.parser import HTMLParser

import dense
import matplotlib
import numpy as np
import pandas as pd
import pytest
from launch import run_cli
from PIL import Image
from shared_data import shared_file

import lifmpi
from lifmpi.cli.main import main
from lifmpi.reporting.formula import formula
from lifmpi.reporting.plots.canvas import drawing
from lifmpi.reporting.plots.variograms import variogram_figure
from lifmpi.reporting.variograms.empirical import empirical_variograms

PLAIN = {"variance": 2.0, "range": 0.3, "nugget": 0.1}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(html)
        sources = [value for name, value in self.attributes if name == "src"]
        self.images = [Image.open(io.BytesIO(base64.b64decode(one.partition(",")[2]))) for one in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    def write(fit, *flags, out="fit.html"):
        fit.save(tmp_path / "fit.h5")
        command = ["report", str(tmp_path / "fit.h5"), "--out", str(tmp_path / out), "--threads", "1", "--quiet"]
        assert main([*command, *flags]) == 0
        return Page((tmp_path / out).read_text("utf-8")) if out.endswith(".html") else Image.open(tmp_path / out)

    return write


@pytest.fixture
def small_fit(fixed_fit, generator):
    return fixed_fit(generator.random((20, 2)), generator.normal(size=20), PLAIN)


@pytest.mark.parametrize("is_real", [False, True])
def test_the_page_has_everything_and_needs_nothing(is_real, report, capsys, generator):
    soil = pd.DataFrame(generator.random((155, 3)), columns=["x", "y", "dist"])
    soil["zinc"] = np.exp(lifmpi.simulate(soil[["x", "y"]], family="exponential", parameters=PLAIN) - 3 * soil.dist)
    soil = pd.read_csv(shared_file("meuse.csv")) if is_real else soil
    fit = lifmpi.estimate(soil[["x", "y"]], np.log(soil.zinc), family="exponential", covariates=soil[["dist"]])
    page = report(fit, "--json")
    assert len(page.images) == 5 and all(len(image.getcolors()) > 20 for image in page.images)
    assert not page.tags & {"script", "link", "a", "iframe"} and "url(" not in page.text
    assert all(value.startswith("data:image/png;base64,") for name, value in page.attributes if name == "src")
    low, high = fit.intervals["range"]
    assert f"{low:.4g} to {high:.4g}" in page.text
    assert f"− {-fit.coefficients['dist']['estimate']:.5g} · dist" in page.text
    figures = json.loads(capsys.readouterr().out)["residuals"]
    assert figures["n"] == 155 and figures["rms"] == pytest.approx(1, abs=0.05)


def test_names_stay_text_and_failure_is_shown(report, fixed_fit, generator, capsys, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    names = ["<blink>$x^$", "_北 &amp;\x00", r"</title><script>1</script>$\frac$", '"><iframe src=x>' + "long " * 50]
    x, y, value, cover = (pd.Series(generator.random(20), name=name) for name in names)
    parameters = {"variance": 1, "range_1": 0.3, "range_2": 0.2, "nugget": 0.1}
    fit = fixed_fit(pd.concat([x, y], axis=1), value, parameters, covariates=cover, anisotropy="axes")
    fit = dataclasses.replace(fit, converged=False, warnings=["<marquee>odd"], standard_errors={"variance": None})
    page = report(fit)
    assert not page.tags & {"script", "blink", "iframe", "marquee"}
    assert all(words in page.text for words in [*names, "<marquee>odd", "NOT converged", "no standard errors"])
    assert "warning: <marquee>odd" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dim", "replicates", "keywords", "words", "pictures"),
    [
        (3, 1, {"lonlat": True, "anisotropy": "axes", "regions": 2}, "(chord / ", 6),
        (2, 1, {"anisotropy": "rotated", "method": "krylov", "taper": 0.4}, "u = distance / 0.4", 5),
        (1, 5, {"method": "sps", "regions": 2, "fix": {"nugget": 0.1}}, "vary smoothly over 2 regions", 6),
    ],
)
def test_every_kind_of_fit_gets_a_page(dim, replicates, keywords, words, pictures, report, generator):
    coords = generator.random((90, dim))
    values = lifmpi.simulate(coords, family="exponential", parameters=PLAIN, replicates=replicates, threads=1)
    page = report(lifmpi.estimate(coords, values, family="exponential", threads=1, **keywords))
    assert words in page.text and len(page.images) == pictures
    assert not re.search(r"\b(nan|None)\b", page.text)


def test_sites_on_one_line_have_no_pairs_across_it(report, fixed_fit, generator):
    parameters = {"variance": 1, "range_1": 0.3, "range_2": 0.2, "nugget": 0.1}
    coords = np.column_stack([generator.random(20), np.full(20, 5e6)])
    picture = report(fixed_fit(coords, generator.integers(0, 3, 20), parameters, anisotropy="axes"), out="fit.PNG")
    assert picture.format == "PNG" and picture.height > picture.width


def test_the_formula_is_the_model(fixed_fit, generator):
    parameters = {"variance": 2e-9, "range_1": 0.4, "range_2": 0.05, "angle": 30, "smoothness": 0.7, "nugget": 0.1}
    coords, values = generator.random((20, 2)), generator.normal(size=20)
    keywords = {"family": "rational-quadratic", "anisotropy": "rotated", "mean": "zero", "noise_sd": np.ones(20)}
    assert [Page(line).text for line in formula(fixed_fit(coords, values, parameters, **keywords)._fitted)] == [
        "value(s) = mean(s) + field(s) + noise",
        "mean(s) = 0",
        "cov(field(s), field(t)) = 2 × 10−9 · c(r)",
        "c(r) = (1 + r²)−(2/2 + ν), with ν = 0.7",
        "r² = ((Δx cos θ + Δy sin θ) / 0.4)² + ((Δy cos θ − Δx sin θ) / 0.05)²",
        "θ = 30°",
        "var(noise) = 0.1 + noise_sd(s)²",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit.h5", "--out"),
        ("fit.h5 --out fit.pdf", "must end in one of .html"),
        ("fit.h5 --out nowhere/fit.html", "does not exist"),
        ("fit.h5 --out fit.h5", "it is the input"),
        ("fit.h5 --out old.html --seed -1", "seed"),
        ("absent.h5 --out old.html", "no such file"),
        ("cut.h5 --out old.html", "damaged"),
        ("fit.h5 --out old.html", "'plot' extra"),
    ],
)
def test_refusals_touch_no_file(arguments, words, small_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small_fit.save("fit.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "fit.h5").read_bytes()[:900])
    (tmp_path / "old.html").write_text("old")
    if "extra" in words:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["report", *arguments.split()]) == 2
    assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_ranks_write_the_same_page_and_speak_once(report, fixed_fit, generator, tmp_path, capsys):
    report(fixed_fit(generator.random((2600, 2)), generator.normal(size=2600), PLAIN), "--json")
    alone, page = json.loads(capsys.readouterr().out), (tmp_path / "fit.html").read_bytes()
    (tmp_path / "fit.html").unlink()
    done = run_cli("report", tmp_path / "fit.h5", "--out", tmp_path / "fit.html", "--json", "--threads", 2, ranks=2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == alone
    assert (tmp_path / "fit.html").read_bytes() == page and len(page) < 500_000


def test_the_page_of_a_nested_model_has_each_structure(report, fixed_fit, check, generator):
    (family, anisotropy, values), coords = dense.NESTED[1], generator.random((150, 2))
    fit = fixed_fit(coords, dense.draw(family, values, coords), values, family=family, anisotropy=anisotropy)
    text = report(fit).text
    assert (
        "0.5 · c₁(r₁) + 1.5 · c₂(r₂) + 0.01 · c₃(r₃)" in text and "θ₁ = 125°" in text and "r₂ = ‖s − t‖ / 0.6" in text
    )
    with drawing():
        panel = variogram_figure(fit._fitted, check(empirical_variograms, fit)[0]).axes[0]
    curves, way = {line.get_label(): line.get_data() for line in panel.lines}, np.radians(125)
    for number, name in enumerate(family.split("+"), start=1):
        distances, drawn = curves[f"{number}: {name}"]
        own = {key[:-2]: value for key, value in values.items() if key.endswith(f".{number}")}
        lags = np.outer(distances, [np.cos(way), np.sin(way)])
        np.testing.assert_allclose(
            drawn, own["variance"] - dense.covariance(name, own, lags, 0 * lags[:1])[:, 0], atol=1e-8
        )
