"""Where the tests' inputs lie."""

from pathlib import Path

import hbopt

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
CASES = TESTS / "cases"
DATA = TESTS / "data"
FAULTS = TESTS / "faults"
EXAMPLES = Path(hbopt.__file__).parent / "examples"
#: Other people's files, which are not ours to ship. A test that reads one skips without it.
PUBLIC = ROOT.parent / "shared" / "public"
