"""Writes what these tests hold a release to. Run it once for each release, from this checkout:

PYTHONPATH=<the release's source>:. python -P -m tests.release.write_fixtures <a new folder>
"""

import json
import sys
from pathlib import Path

from tests.release import surface


def write_json(path, entries):
    """An entry to a line, so that a change to one reads as that."""
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir(exist_ok=True)
    write_json(folder / "names.json", surface.public_names())
    write_json(folder / "flags.json", surface.command_line())
