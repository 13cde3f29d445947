"""Each private or undocumented numba option that kernels are compiled with still has its effect."""

import numba
import numpy as np
import pytest
from numba.core.errors import NumbaError

from tilespeckle.kernels import jit


@pytest.fixture(autouse=True)
def disabled_disk_cache(monkeypatch):
    """numba cannot show the LLVM IR of a kernel that was loaded from disk."""
    monkeypatch.setattr(jit, "enable_disk_cache", lambda dispatcher: None)


def add_one(value):
    return value + 1


def allocate_array(size):
    return np.empty(size).size


def compile_to_llvm_ir(dispatcher):
    dispatcher.compile((numba.int64,))
    return dispatcher.inspect_llvm((numba.int64,))


def test_kernels_are_compiled_without_the_numba_runtime():
    assert numba.njit(allocate_array)(3) == 3
    with pytest.raises(NumbaError, match="empty"):  # allocation needs the runtime
        jit.kernel(allocate_array)(3)


def test_kernels_have_no_c_wrapper():
    assert "@cfunc." in compile_to_llvm_ir(numba.njit(add_one))
    assert "@cfunc." not in compile_to_llvm_ir(jit.kernel(add_one))


def test_inline_helpers_are_always_inlined_and_have_no_python_wrapper():
    kernel_ir = compile_to_llvm_ir(jit.kernel(add_one))
    helper_ir = compile_to_llvm_ir(jit.inline(add_one))
    assert "alwaysinline" in helper_ir
    assert "alwaysinline" not in kernel_ir
    assert "cpython" in kernel_ir
    assert "cpython" not in helper_ir


def test_fixed_signature_bypasses_type_dispatch():
    dispatcher = jit.kernel(add_one)
    fixed_add_one = jit.cache_signature(dispatcher)
    assert fixed_add_one(0.5) == 1.5
    assert repr(fixed_add_one(2)) == "3.0"  # converted to the type of the first call
    assert dispatcher.signatures == [(numba.float64,)]
