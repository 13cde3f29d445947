"""Every kernel that the filters and codecs use compiles for 64-bit Arm. The machine code is not run."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import gc, re
import llvmlite.binding as llvm
import numba
import tilespeckle as ts
from tilespeckle.filters import FILTERS

stack = ts.simulate((64, 64), dates=2, polarisations=["VV", "VH"])
for name in FILTERS:
    ts.despeckle(stack, name).compute()
ts.write(stack, "out.zarr", max_error=0.03, codec="pyramid")
ts.open_stack("out.zarr").compute()

llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
triple = "aarch64-unknown-linux-gnu"
machine = llvm.Target.from_triple(triple).create_target_machine(opt=1)
compiled_count = 0
for kernel in [item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher]:
    if kernel.__module__.startswith("tilespeckle") and not kernel.targetoptions.get("forceinline"):
        for llvm_ir in kernel.inspect_llvm().values():
            assert "llvm.x86" not in llvm_ir, kernel
            module = llvm.parse_assembly(re.sub(r'"target-(cpu|features)"="[^"]*"', "", llvm_ir))
            module.triple = triple
            module.data_layout = str(machine.target_data)
            assert machine.emit_object(module)[18] == 183  # EM_AARCH64 in the ELF header
            compiled_count += 1
print(compiled_count)
"""


@pytest.mark.skipif(not os.environ.get("TILESPECKLE_TEST_ARM"), reason="it takes minutes: set TILESPECKLE_TEST_ARM=1")
def test_the_kernels_compile_for_arm(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    process = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert int(process.stdout) > 40
