"""Hook into MkDocs, to add the commands' reference and pages for the files outside docs/."""

import html
import os
import re
from collections.abc import Iterator
from dataclasses import Field
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from fedkr.options import flag_name
from fedkr.settings.declaring import options_by_section
from simulations.cli.command_table import COMMANDS, Command
from simulations.cli.parser import option_help, option_metavar

ROOT = Path(__file__).resolve().parents[2]
# The Markdown files in the project's root, and their names in the manual.
_ROOT_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "SECURITY.md": "security.md",
}
# The target of a Markdown link to a file of the project, without its anchor.
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_LANGUAGE_BY_SUFFIX = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each file outside docs/ that a page links to, such as an example."""
    pages = [*(ROOT / name for name in _ROOT_PAGES), *(ROOT / "docs").glob("*.md")]
    paths = set(pages)
    for page in pages:
        links = _LINK.findall(page.read_text("utf-8"))
        paths.update((page.parent / link).resolve() for link in links)

    for path in paths:
        if path.is_file() and not path.is_relative_to(ROOT / "docs"):
            files.append(File.generated(config, _manual_path(path), content=_page_content(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point a page's links into the manual, and add the commands' reference to commands.md."""
    uri = page.file.src_uri
    if uri.startswith("source/"):
        return markdown
    folder = ROOT if uri in _ROOT_PAGES.values() else ROOT / "docs"
    markdown = _LINK.sub(lambda link: _manual_path((folder / link[0]).resolve()), markdown)

    if uri == "commands.md":
        lines: list[str] = []
        for name, command in COMMANDS.items():
            lines += _command_reference(name, command)
        markdown += "\n".join(lines)
    return markdown


def _manual_path(path: Path) -> str:
    """Return where a file of the project lies in the manual."""
    name = Path(os.path.relpath(path, ROOT)).as_posix()
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    return _ROOT_PAGES.get(name, f"source/{name}.md")


def _page_content(path: Path) -> str:
    """Return the Markdown that shows a file: its own text, or its text in a block of code."""
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    language = _LANGUAGE_BY_SUFFIX.get(path.suffix, "text")
    return f"# {path.relative_to(ROOT).as_posix()}\n\n````{language}\n{text}````\n"


def _command_reference(name: str, command: Command) -> Iterator[str]:
    """Yield the lines of Markdown on one command: its example, its arguments and its options."""
    summary = command.help[0].upper() + command.help[1:]
    yield f"\n## fedkr {name}\n\n{_escape(summary)}.\n"
    yield f"```sh\n{command.example}\n```\n"
    for argument, help_text in command.arguments.items():
        yield f"- `{argument.upper()}`: {_escape(help_text)}"

    options = [
        option for option in command.option_fields() if option.name not in command.hidden_options
    ]
    if command.common_options:
        tables = {section.value: group for section, group in options_by_section(options).items()}
    else:
        tables = {"options": options}
    for title, group in tables.items():
        if group:
            yield f"\n| {title.capitalize()} | |\n|---|---|"
            yield from map(_option_row, group)


def _option_row(option: Field[Any]) -> str:
    usage = flag_name(option.name)
    description = _escape(option_help(option))
    if choices := option.metadata["choices"]:
        description += f". One of {', '.join(choices)}."
    elif metavar := option_metavar(option):
        usage += f" {metavar}"
    return f"| `{usage}` | {description} |"


def _escape(text: str) -> str:
    """Escape plain text for a table in Markdown."""
    return html.escape(text, quote=False).replace("|", "&#124;")
