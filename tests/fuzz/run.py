"""Coverage-guided fuzzing of a reader. Needs `pip install atheris`. From the repository's root:

    python -m tests.fuzz.run netlist|expression|touchstone|table|veriloga CORPUS_FOLDER -max_total_time=600

Other options go to libFuzzer. Add each input that fails to tests/fuzz/test_fuzz.py once it is fixed.
"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["hbopt"]):
    from tests.fuzz.targets import TARGETS

if __name__ == "__main__":
    target, corpus, *options = sys.argv[1:]
    Path(corpus).mkdir(parents=True, exist_ok=True)
    here = Path(__file__).parent
    defaults = ["-max_len=1500", "-timeout=30", f"-dict={here / 'words.dict'}", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], corpus, str(here / "seeds"), *defaults, *options], TARGETS[target])
    atheris.Fuzz()
