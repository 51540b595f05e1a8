"""The entry point of the ``aoi-gym`` command.

It stands outside both packages: importing ``aoi_gym`` would slow ``--help`` tenfold, and another
package named ``baselines`` may be found in place of ours.
"""

import sys
from importlib.util import find_spec
from pathlib import Path


def main() -> None:
    spec = find_spec("baselines")
    origin = Path(spec.origin) if spec and spec.origin else None
    if not (
        origin and origin.with_name("catalog.py").exists() and b"aoi_gym" in origin.read_bytes()
    ):
        place = origin or "a folder without __init__.py"
        print(
            f"error: another `baselines` ({place}) hides the one that belongs to aoi-gym. Rename "
            "it if it is yours; if it is OpenAI's, install aoi-gym in an environment without it",
            file=sys.stderr,
        )
        sys.exit(2)
    from baselines.cli import main as run

    run()
