"""Compiles the package's C files on first use, and caches them between runs."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .errors import SolveError

_PACKAGE = Path(__file__).parent.parent


class Library:
    """A compiled C file. Its functions take `int64_t`, `double`, and pointers to those."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function that returns 0, or 1 if it is out of memory. `None` is a null pointer."""
        if getattr(self._library, name)(*map(_convert, arguments)):
            raise MemoryError(f"no memory left in {name}")


def _convert(argument: Any) -> Any:
    if argument is None:
        return None
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous or argument.dtype not in (np.float64, np.int64):
            raise TypeError("C kernels take contiguous arrays of float64 or int64")
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)


@functools.cache
def library(source: str, **macros: int) -> Library:
    """The C file at `source` within the package, compiled with the given macros."""
    path = _PACKAGE / source
    flags = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fcx-limited-range", *_processor_flags()]
    flags += [f"-D{name}={value}" for name, value in macros.items()]
    digest = hashlib.sha256(path.read_bytes() + repr((flags, platform.machine())).encode()).hexdigest()[:20]
    name = f"{path.stem}-{digest}.so"
    cached = _cache_folder() / name
    if not cached.exists():
        try:
            cached.parent.mkdir(parents=True, exist_ok=True)
            _compile(path, flags, cached)
        except OSError:  # a read-only home costs a compilation in each run, no more
            with tempfile.TemporaryDirectory() as folder:
                _compile(path, flags, Path(folder) / name)
                return Library(Path(folder) / name)
    return Library(cached)


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "dpgbem_fenicsx"


def _processor_flags() -> list[str]:
    """Named features in place of -march=native, so that a cache can serve several machines."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((line for line in lines if line.startswith("flags")), "").split()
    except OSError:
        return []
    return ["-mavx2", "-mfma"] if {"avx2", "fma"} <= set(features) else []


def _compile(source: Path, flags: list[str], target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    # Several ranks may compile at once; the rename makes that safe.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / target.name
        command = [*compiler, *flags, str(source), "-o", str(draft), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except FileNotFoundError:
            raise SolveError(f"The C compiler {compiler[0]!r} was not found. Install gcc, or set CC.") from None
        except subprocess.CalledProcessError as error:
            raise SolveError(f"{compiler[0]} could not compile {source.name}:\n{error.stderr}") from None
        draft.replace(target)
