"""The figure of the guide to your own model, drawn by that page's own code.

python scripts/draw_model.py docs/images
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

if __name__ == "__main__":
    page = (Path(__file__).parents[1] / "docs" / "own-model.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        with chdir(folder):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
        shutil.copy(Path(folder, "policy.png"), Path(sys.argv[1], "own-model.png"))
