"""IHP's SG13G2 models: where IHP_MODELS says, else where `hbopt pdk sg13g2` puts them.

Importing this sets IHP_MODELS, so that netlists and child processes find them too.
"""

import os
from pathlib import Path

import pytest

from hbopt.pdk import default_folder

IHP_MODELS = Path(os.environ.setdefault("IHP_MODELS", str(default_folder("sg13g2"))))
HAS_PDK = (IHP_MODELS / "ngspice" / "models" / "cornerHBT.lib").is_file()
needs_pdk = pytest.mark.skipif(not HAS_PDK, reason="IHP's PDK is not installed: run hbopt pdk sg13g2")
