"""Write the table of all that can leave a site into docs/privacy.md, from `Disclosure`."""

import re
from pathlib import Path

from fedkr.queries.disclosure import Disclosure

PAGE = Path(__file__).parents[1] / "privacy.md"
_HEADER = "| When | What leaves a site |\n|---|---|\n"
# What a run fills in, said in general.
_IN_GENERAL = {
    "site": "the site",
    "scope": "",
    "among": "",
    "stage": "",
    "m": "*m*",
    "v": "*v*",
    "learnt": "whatever the method learns from the rows each round",
    "parameters": "covariances, or whatever a plug-in's mixture sums",
    "dominance": ", unless one row has over 1/*v* of that weight",
    "resamples": "that many",
    "columns": "the clustered columns, the label and the described columns",
    "clusters": "50 (with `--profile on`, 256)",
    "epsilon": "`--epsilon`",
    "delta": "`--delta`",
    "unit": "row or person",
    "colluding": "`--colluding`",
}


def with_table(page: str) -> str:
    """Return the page's text, with the table as the code has it now."""
    lines = [
        f"| {disclosure.when} | {disclosure.template.format(**_IN_GENERAL)} |\n"
        for disclosure in Disclosure
    ]
    old_table = re.escape(_HEADER) + r"(\|.*\n)*"
    return re.sub(old_table, lambda _: _HEADER + "".join(lines), page)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")
