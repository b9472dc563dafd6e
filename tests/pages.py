"""The code on the docs' pages, for the tests that check what it computes."""

import re
import warnings
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def examples(page):
    """Every block of Python in the file `page`."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def block(page, heading, language):
    """The only code block in `language` under a heading."""
    [section] = re.findall(rf"^## {re.escape(heading)}.*?(?=^## |\Z)", (DOCS / page).read_text(), re.S | re.M)
    [code] = re.findall(rf"^```{language}\n(.*?)^```", section, re.S | re.M)
    return code


def run(code):
    """The names that the code defines. No example may get a warning that its score is not exact."""
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "error", r"the (model|module|score|logits|agent gave|agent is given)|\w+ was set", RuntimeWarning
        )
        exec(code, names)
    return names
