"""Environments for peers whose dependencies clash with ours."""

import subprocess
import sys
from pathlib import Path

BUILD = Path(__file__).parents[1] / "build"


def peer_python(name: str, requirements: list[str] | Path) -> Path:
    """The interpreter of an environment under build/ that has the requirements, made on first use."""
    wanted = requirements.read_text() if isinstance(requirements, Path) else "\n".join(requirements)
    folder = BUILD / "peers" / name
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if not installed.exists() or installed.read_text() != wanted:
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        (folder / "wanted.txt").write_text(wanted)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", folder / "wanted.txt"], check=True)
        (folder / "wanted.txt").rename(installed)
    return python
