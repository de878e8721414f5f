"""Writes format3.lsrem, and in format3.json what it must answer.

    python -m tests.results.data.write_format3

Once format 3 is released these two files stay as they are. A new format gets a new pair.
"""

import json
from pathlib import Path

from tests.results.data.write_format2 import answers, fitted

if __name__ == "__main__":
    fit = fitted()
    fit.save(Path(__file__).with_name("format3.lsrem"))
    text = json.dumps(answers(fit), indent=1, allow_nan=False)
    Path(__file__).with_name("format3.json").write_text(text + "\n", "utf-8")
