"""A hook for MkDocs, which adds the README and a reference made from the parsers and the docstrings."""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import lifmpi
from lifmpi.cli.arguments import Parser, add_shared
from lifmpi.cli.main import COMMANDS, command_module

STYLE = ".rst-content table.docutils td, .wy-table-responsive table td { white-space: normal }"
SECTION = re.compile(r"^(\w+)\n-+\n", re.MULTILINE)


def on_files(files, config):
    readme = (Path(__file__).parents[1] / "README.md").read_text().replace("](docs/", "](")
    pages = {
        "index.md": readme,
        "reference-commands.md": commands(),
        "reference-python.md": python(),
        "site.css": STYLE,
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def commands():
    parts = ["# Every flag"]
    for name, purpose in COMMANDS.items():
        parser = Parser(prog=f"lifmpi {name}", usage="%(prog)s ...")
        command_module(name).add_arguments(parser)
        add_shared(parser, seed=None if name == "predict" else 0)
        flags = parser.format_help().partition("\n\n")[2]
        parts.append(f"## lifmpi {name}\n\n{purpose[0].upper()}{purpose[1:]}.\n\n```text\n{flags}```")
    return "\n\n".join(parts)


def python():
    parts = ["# Every function and class"]
    for name in sorted((name for name in dir(lifmpi) if name[0] != "_"), key=str.lower):
        thing = getattr(lifmpi, name)
        parts.append(described("##", name, thing))
        for method, function in inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ():
            if method[0] != "_" and function.__module__.startswith("lifmpi"):
                parts.append(described("###", f"{name}.{method}", function))
    return "\n\n".join(parts)


def described(level, name, thing):
    opening, *sections = SECTION.split(inspect.getdoc(thing))
    parts = [f"{level} {name}", call_of(name, thing), plain(opening)]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{text.strip()}\n```")
        else:
            entries = (entry.partition(" : ") for entry in re.sub(r"\n +", " ", text.strip()).splitlines())
            parts += [f"**{title}**", "\n".join(f"- `{names}`: {plain(words)}" for names, _, words in entries)]
    return "\n\n".join(filter(None, parts))


def call_of(name, thing):
    """Results and errors are not made by users, and so have none."""
    if inspect.isclass(thing) and "Parameters\n" not in thing.__doc__:
        return ""
    signature = inspect.signature(thing)
    bare = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def plain(text):
    """Keep Markdown from reading a formula's star, or a value such as <0.5, as markup."""
    return re.sub(
        r"`[^`]*`|^    .*|[*<]", lambda found: {"*": r"\*", "<": "&lt;"}.get(found[0], found[0]), text, flags=re.M
    )
