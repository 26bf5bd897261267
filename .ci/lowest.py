"""Print each of the project's requirements, pinned to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, version = re.match(r"([^<>=]+)>=([^,]+)", requirement).groups()
    print(f"{name}=={version}")
