"""Versions for the Makefile: `lowest` prints pip constraints, `newest-python` a path or nothing."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def lowest() -> str:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    bounds = project["dependencies"] + project["optional-dependencies"]["io"]
    return "\n".join(bound.replace(">=", "==") for bound in bounds)


def newest_python() -> str:
    """The newest released Python 3 on the path or in pyenv, if it is newer than this one."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"), reverse=True)]
    found = [
        (int(match[1]), path)
        for folder in folders
        for path in folder.glob("python3.*")
        if (match := re.fullmatch(r"python3\.(\d+)", path.name))
    ]
    # A shim may exist and not run, and a distribution's Python may be unable to make a venv.
    check = "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'"
    for minor, path in sorted(found, key=lambda x: -x[0]):
        usable = minor > sys.version_info.minor and os.access(path, os.X_OK)
        if usable and subprocess.run([path, "-c", check], capture_output=True).returncode == 0:
            return str(path)
    return ""


if __name__ == "__main__":
    print({"lowest": lowest, "newest-python": newest_python}[sys.argv[1]]())
