"""Print the lowest version of each requirement that setup.cfg allows, as constraints for pip."""

import configparser
import re
from pathlib import Path

setup = configparser.ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
requirements = "\n".join([setup["options"]["install_requires"], *setup["options.extras_require"].values()])
for name, version in sorted(set(re.findall(r"^([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirements, re.MULTILINE))):
    print(f"{name}=={version}")
