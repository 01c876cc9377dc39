"""The report as one HTML file, with no script and nothing to fetch."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from lifmpi import __version__
from lifmpi.model.fitted import FittedModel
from lifmpi.reporting.formula import formula
from lifmpi.reporting.plots.canvas import png
from lifmpi.reporting.text import calibration_lines, choice_score, estimate_rows, flags_of, headline, selection_rows

_MOST_NAMES = 4
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; background: white; margin: 0 }
main { max-width: 1100px; margin: auto; padding: 1.5rem 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin: 0 }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; border-bottom: 1px solid #d5dae1 }
p { margin: .35rem 0 }
.columns { display: flex; flex-wrap: wrap; column-gap: 2.5rem }
.columns > section { flex: 1 1 auto; min-width: 0 }
.columns > .formula { flex-basis: 26rem }
.scrolls { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .5rem; text-align: right; white-space: nowrap }
tr > :first-child { text-align: left }
tbody th { font-weight: normal; max-width: 14rem; white-space: normal; overflow-wrap: break-word }
tbody tr:nth-child(odd) { background: #f2f5f8 }
.formula p { font-family: Cambria, Georgia, serif; padding-left: 1.5rem; text-indent: -1.5rem }
.warnings { background: #fff6e0; border-left: 4px solid #d98e04; margin: 0; padding: .6rem 1rem .6rem 2rem }
.failed { color: #b3260c }
figure { margin: 0 }
img { display: block; width: 100%; min-width: 640px; height: auto }
figcaption, footer, .note { color: #4d5766; font-size: .92rem }
footer { margin-top: 2rem }
@media print { figure { break-inside: avoid } h2 { break-after: avoid } img { min-width: 0 } }
"""


@dataclass(frozen=True)
class Section:
    """The words are plain text."""

    title: str
    picture: np.ndarray
    shows: str  # for readers who cannot see the picture
    paragraphs: list[str]
    table: Sequence[Sequence[str]] = ()  # led by its heads
    warnings: Sequence[str] = ()  # which stand at the top of the page
    last_table: Sequence[Sequence[str]] = ()  # below the caption


def title(fit: FittedModel) -> str:
    names = fit.observations.value_names
    more = len(names) - _MOST_NAMES
    return f"Covariance of {', '.join(names[:_MOST_NAMES])}" + (f" and {more:,} more" if more > 0 else "")


def page(fit: FittedModel, sections: list[Section]) -> str:
    state = "converged" if fit.converged else '<strong class="failed">NOT converged</strong>'
    facts = [state, f"evaluations: {fit.evaluations:,}"]
    facts += [] if fit.log_likelihood is None else [f"log-likelihood: {fit.log_likelihood:,.2f}"]
    facts += map(escape, calibration_lines(fit))
    said = [*fit.warnings, *(warning for section in sections for warning in section.warnings)]
    body = f"""<p>{escape(headline(fit))}</p>
<p>{" · ".join(facts)}</p>
<h2>Warnings</h2>
{warning_list(said) or "<p>The fit gave none.</p>"}
<div class="columns">
<section><h2>Estimates</h2>{_estimates(fit)}</section>
<section class="formula"><h2>Model</h2>{paragraphs(formula(fit))}</section>
</div>
{_choice(fit)}{"".join(map(_section, sections))}"""
    return document(title(fit), body)


def document(heading: str, body: str) -> str:
    """The `heading` is plain text, and the `body` HTML."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(heading)}</title>
<style>{_STYLE}</style>
</head>
<body><main>
<h1>{escape(heading)}</h1>
{body}
<footer>Written by lifmpi {__version__}.</footer>
</main></body>
</html>
"""


def warning_list(warnings: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    return items and f'<ul class="warnings">{items}</ul>'


def snippet(fit: FittedModel) -> str:
    """Return the estimates and the warnings, for a notebook."""
    said = [f"warning: {warning}" for warning in fit.warnings]
    if not fit.converged:
        said.insert(0, "NOT converged")
    likelihood = "" if fit.log_likelihood is None else f"; log-likelihood {fit.log_likelihood:,.2f}"
    lines = [f"<strong>{escape(title(fit))}</strong>: {escape(headline(fit))}{likelihood}"]
    return f"<div>{paragraphs(lines)}{_estimates(fit)}{paragraphs([*map(escape, said)])}</div>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{escape(name)}</th>' for name in rows[0])
    body = "\n".join(
        f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{escape(cell)}</td>" for cell in cells)}</tr>'
        for name, *cells in rows[1:]
    )
    return f'<div class="scrolls"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _choice(fit: FittedModel) -> str:
    if not fit.selection:
        return ""
    note = f"The simplest model whose {choice_score(fit)} on held-out values is as good as any was chosen: "
    note += escape(flags_of(fit))
    return f'<section><h2>Choice</h2>{_table(selection_rows(fit))}<p class="note">{note}</p></section>\n'


def _estimates(fit: FittedModel) -> str:
    table = _table([("name", "estimate", "std. error", "95% interval"), *estimate_rows(fit)])
    if fit.standard_errors and not any(fit.standard_errors.values()):
        return f'{table}<p class="note">This fit has no standard errors for the covariance\'s parameters.</p>'
    return table


def _section(section: Section) -> str:
    picture = image(section.picture, section.shows)
    return section_html(section.title, section.table, picture, section.paragraphs, section.last_table)


def section_html(
    heading: str, rows: Sequence[Sequence[str]], picture: str, captions: list[str], last: Sequence[Sequence[str]] = ()
) -> str:
    """The `picture` is HTML, and the rest plain text."""
    table, last_table = (_table(one) if one else "" for one in (rows, last))
    caption = paragraphs([escape(text) for text in captions if text])
    return (
        f'<section><h2>{escape(heading)}</h2>{table}\n<figure><div class="scrolls">{picture}</div>\n'
        f"<figcaption>{caption}</figcaption></figure>{last_table}</section>\n"
    )


def image(picture: np.ndarray, shows: str) -> str:
    height, width, _ = picture.shape
    source = f"data:image/png;base64,{base64.b64encode(png(picture)).decode()}"
    return f'<img alt="{escape(shows)}" width="{width}" height="{height}" src="{source}">'


def paragraphs(lines: list[str]) -> str:
    return "\n".join(f"<p>{line}</p>" for line in lines)
