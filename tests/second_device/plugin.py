"""A pytest plugin that runs the CUDA cases, and only those, on a second device in host memory.

That device, `far`, keeps CUDA's rules: tensors of two devices do not mix, and NumPy cannot see it.
It shows that the code follows its data, and says nothing of a GPU's speed or rounding.
"""

import hashlib
import os
import shutil
import subprocess
import types
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

SOURCE = Path(__file__).with_name("far.cpp")
COMPILER = shutil.which(os.environ.get("CXX", "g++"))


def built():
    """The library, which is compiled once for each source and each version of torch."""
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    library, root = SOURCE.parents[2] / "build" / f"far-{digest}.so", Path(torch.__file__).parent
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        flags = [f"-I{root / 'include'}", f"-L{root / 'lib'}", f"-Wl,-rpath,{root / 'lib'}"]
        command = [COMPILER, "-std=c++20", "-O0", "-shared", "-fPIC", SOURCE, *flags]
        subprocess.run([*command, "-lc10", "-ltorch_cpu", "-o", library], check=True)
    return library


def register():
    """Its random numbers come from the CPU's generator."""
    torch.ops.load_library(built())
    torch.utils.rename_privateuse1_backend("far")
    module = types.ModuleType("far")
    vars(module).update(
        is_available=lambda: False,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        device=nullcontext,
        _is_in_bad_fork=lambda: False,
        manual_seed=lambda seed: None,
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda *_: torch.get_rng_state(),
        set_rng_state=lambda *_: None,
    )
    torch._register_device_module("far", module)
    torch.autograd.set_multithreading_enabled(False)


def pytest_configure():
    if COMPILER:
        register()


def pytest_collection_modifyitems(items):
    items[:] = [
        item
        for item in items
        if hasattr(item, "callspec") and item.callspec.params.get("device") == "cuda"
    ]
    for item in items:
        item.callspec.params["device"] = "far"
        item.own_markers[:] = [each for each in item.own_markers if each.name != "skipif"]
        if not COMPILER:
            item.add_marker(pytest.mark.skip("no C++ compiler to build the second device"))
