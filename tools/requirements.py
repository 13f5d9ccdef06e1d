"""Print the requirements of one of hbopt's extras, with those of the extras it includes.

With --lowest, hbopt's own requirements come too, and each is held at its lower bound.
"""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text())


def requirements(extra: str) -> Iterator[str]:
    for line in PROJECT["project"]["optional-dependencies"][extra]:
        if line.startswith("hbopt["):
            for included in line.removeprefix("hbopt[").removesuffix("]").split(","):
                yield from requirements(included)
        else:
            yield line


lines = list(requirements(sys.argv[1]))
if "--lowest" in sys.argv:
    lines += [*PROJECT["build-system"]["requires"], *PROJECT["project"]["dependencies"]]
    lines = [line.replace(">=", "==") for line in lines]
print(*dict.fromkeys(lines), sep="\n")
