"""Print what the tests need as requirements for pip, each at its lower bound."""

import tomllib
from pathlib import Path

LEFT_OUT = (
    "ehrx-gym",
    "import-linter",
    "mdpsolver",
    "stormpy",
)  # import-linter needs a newer rich than we do

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    print(*(each.replace(">=", "==") for each in group if not each.startswith(LEFT_OUT)), sep="\n")
