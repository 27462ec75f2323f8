"""MkDocs hooks: the reference of the commands, and pages for the files outside docs/."""

import html
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from fedkr.options import flag_name
from fedkr.settings.declaring import options_by_section
from simulations.cli.command_table import COMMANDS, Command
from simulations.cli.parser import option_help, option_metavar

ROOT = Path(__file__).resolve().parents[2]
_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_PAGES["SECURITY.md"] = "security.md"
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")


def on_files(files: Files, config: Any) -> Files:
    """A file that a page links to, such as an example, gets a page that shows it."""
    pages = [*(ROOT / name for name in _PAGES), *(ROOT / "docs").glob("*.md")]
    links = ((page, link) for page in pages for link in _LINK.findall(page.read_text("utf-8")))
    for path in {*pages, *((page.parent / link).resolve() for page, link in links)}:
        if path.is_file() and not path.is_relative_to(ROOT / "docs"):
            files.append(File.generated(config, _place(path), content=_content(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    uri = page.file.src_uri
    if uri.startswith("source/"):
        return markdown
    folder = ROOT if uri in _PAGES.values() else ROOT / "docs"
    markdown = _LINK.sub(lambda link: _place((folder / link[0]).resolve()), markdown)
    if uri == "commands.md":
        markdown += "\n".join(line for named in COMMANDS.items() for line in _reference(*named))
    return markdown


def _place(path: Path) -> str:
    """Where a file of the project lies in the manual."""
    name = Path(os.path.relpath(path, ROOT)).as_posix()
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    return _PAGES.get(name, f"source/{name}.md")


def _content(path: Path) -> str:
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    language = {".py": "python", ".toml": "toml", ".cff": "yaml"}.get(path.suffix, "text")
    return f"# {path.relative_to(ROOT).as_posix()}\n\n````{language}\n{text}````\n"


def _reference(name: str, command: Command) -> Iterator[str]:
    yield f"\n## fedkr {name}\n\n{_text(command.help[0].upper() + command.help[1:])}.\n"
    yield f"```sh\n{command.example}\n```\n"
    for argument, help in command.arguments.items():
        yield f"- `{argument.upper()}`: {_text(help)}"
    options = [
        option for option in command.option_fields() if option.name not in command.hidden_options
    ]
    sections = {section.value: members for section, members in options_by_section(options).items()}
    for title, group in (sections if command.common_options else {"options": options}).items():
        if not group:
            continue
        yield f"\n| {title.capitalize()} | |\n|---|---|"
        for option in group:
            choices = option.metadata["choices"]
            among = f". One of {', '.join(choices)}." if choices else ""
            shown = f"{flag_name(option.name)} {'' if choices else option_metavar(option)}".strip()
            yield f"| `{shown}` | {_text(option_help(option))}{among} |"


def _text(plain: str) -> str:
    return html.escape(plain, quote=False).replace("|", "&#124;")
