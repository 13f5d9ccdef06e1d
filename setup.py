"""Build the Cython kernels; the engine is built once for each instruction set."""

import os
import platform
import runpy
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("hbopt/_kernels")
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fno-wrapv"]
SANITIZE = ["-fsanitize=address", "-g", "-O1"] if os.environ.get("HBOPT_SANITIZE") else []
ENGINES = {"engine_baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    ENGINES["engine_avx2"] = ["-mavx2", "-mfma"]
    ENGINES["engine_avx512"] = ["-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"]

runpy.run_path(str(KERNELS / "tables.py"), run_name="__main__")  # brings engine/tables.pxi up to date
extensions = [
    Extension(
        f"hbopt._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[KERNELS.as_posix()],
        depends=[
            part.as_posix() for pattern in ("*.h", "*.pxd", "*/*.pxi") for part in KERNELS.glob(pattern)
        ],
        extra_compile_args=FLAGS + ENGINES.get(source.stem, []) + SANITIZE,
        extra_link_args=SANITIZE,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
    if source.stem in ENGINES or not source.stem.startswith("engine_")
]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
}
JOBS = os.cpu_count() if sys.platform == "linux" and sys.version_info < (3, 14) else 0  # it needs fork
setup(
    ext_modules=cythonize(
        extensions, build_dir="build/cython", compiler_directives=DIRECTIVES, nthreads=JOBS
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
