"""``RawModule``, with g++ in the place of NVRTC."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .arrays import Array
from .streams import current_stream

_KERNEL = re.compile(r"__global__ void __launch_bounds__\(\w+\)\s+(\w+)")
_FLAGS = ("-O2", "-march=native", "-fno-math-errno", "-fcf-protection=none", "-fPIC", "-shared", "-xc++")


@cache
def _compile(code, options):
    command = ["g++", *options, *_FLAGS]
    seen = subprocess.run(
        [*command, "-E", "-"], input=code, text=True, capture_output=True, check=True
    ).stdout
    exports = "".join(f"\nEXPORT({name})" for name in _KERNEL.findall(seen))
    with tempfile.TemporaryDirectory() as folder:
        header, library = Path(__file__).with_name("grid.h"), f"{folder}/kernels.so"
        subprocess.run(
            [*command, "-include", header, "-o", library, "-"], input=code + exports, text=True, check=True
        )
        return ctypes.PyDLL(library)  # holding the GIL runs one launch at a time


class RawModule:
    def __init__(self, *, code, options):
        self.library = _compile(code, options)

    def get_function(self, name):
        describe, launch = (getattr(self.library, f"{part}_{name}") for part in ("signature_of", "launch"))
        describe.restype = ctypes.c_char_p

        def kernel(grid, block, args):
            grid = (*grid, 1)[:2]
            assert 0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and len(block) == 1 and 0 < block[0] <= 1024
            # CuPy passes each argument's bytes as they are, whatever the kernel expects.
            kinds = "".join({Array: "P", np.int64: "q"}[type(argument)] for argument in args)
            assert kinds == describe().decode(), f"{name} was given the wrong arguments"

            def run():
                words = np.array(
                    [a.values.ctypes.data if isinstance(a, Array) else a for a in args], np.int64
                )
                places = (ctypes.c_void_p * len(args))(*(words.ctypes.data + 8 * i for i in range(len(args))))
                assert launch((ctypes.c_uint * 3)(*grid, *block), places), "not all threads reach a barrier"
                for argument in args:
                    if isinstance(argument, Array):
                        argument.check_guards()

            current_stream().enqueue(run, at_once=any(isinstance(a, Array) and a.is_shared for a in args))

        return kernel
