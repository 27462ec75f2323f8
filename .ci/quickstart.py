"""Run the README's quick starts in an empty folder, with the fedkr installed for this Python."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# These notes tell what was asked for, and are no complaints.
EXPECTED = (
    rb"rows have missing values|offset is estimated|This simulation draws its noise|Expect noise"
)
COMPLAINT = re.compile(rb"^note: (?!.*(%s))|Warning: " % EXPECTED, re.MULTILINE)


def main() -> None:
    """Run each quick start in turn, and exit at the first that fails or complains."""
    if find_spec("torch") or find_spec("ray"):
        sys.exit("Run this where neither torch nor Ray is installed.")

    readme = (ROOT / "README.md").read_text("utf-8")
    section = readme.split("\n## Quick starts")[1].split("\n## ")[0]
    blocks = re.findall(r"```(sh|python)\n(.*?)```", section, re.DOTALL)
    if {language for language, _ in blocks} != {"sh", "python"}:
        sys.exit("The README's quick starts were not found.")

    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder, "examples"))
        for language, code in blocks:
            print(code, flush=True)
            runner = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            env = os.environ | {"PATH": path}
            result = subprocess.run([*runner, code], cwd=folder, env=env, stderr=subprocess.PIPE)
            sys.stderr.buffer.write(result.stderr)
            if result.returncode or COMPLAINT.search(result.stderr):
                sys.exit("That quick start failed, or ended in a complaint.")


if __name__ == "__main__":
    main()
