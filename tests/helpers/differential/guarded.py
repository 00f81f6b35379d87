"""Running generated code without XLA, on buffers that lie against pages which nothing may touch."""

import ctypes
import mmap

import numpy as np

from fsqpjax.codegen import gpu, machine_code
from fsqpjax.codegen.linking import main_module
from fsqpjax.codegen.machine_code import linked

PAGE = mmap.PAGESIZE


def guarded(array, at_end):
    """A copy, with a forbidden page just after it or just before it."""
    array, pages = np.asarray(array), -(-np.asarray(array).nbytes // PAGE)
    memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * PAGE), np.uint8)
    for page in (0, pages + 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * PAGE)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(PAGE), 0) == 0
    start = (pages + 1) * PAGE - array.nbytes if at_end else PAGE
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _garbage(shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.full(size, 0xFF, np.uint8).view(dtype).reshape(shape)


def _addresses(arrays):
    return [ctypes.c_void_p(array.ctypes.data) for array in arrays]


def run(function, closed, inputs, at_end=True, compiled=machine_code.quick):
    """The results of a `Function` that was written for the program `closed`."""
    results = [guarded(_garbage(x.shape, x.dtype), at_end) for x in closed.out_avals]
    given = [_garbage(function.scratch, np.uint8), *(inputs[i] for i in function.reads)]
    arrays = [*(guarded(x, at_end) for x in (*given, *function.tables)), *results]
    library = linked([compiled(main_module(function).replace(gpu.GPU.prefix, ""))], "main.function")
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (1 + len(arrays)))
    signature(library["main.function"])(None, *_addresses(arrays))
    return results


def run_as_threads(closed, batch, inputs):
    """A GPU's kernel, one thread after another, with the C library in place of libdevice."""
    kernel = gpu.Kernel(closed)
    text = kernel.module(batch).replace("ptx_kernel ", "").replace(gpu.GPU.prefix, "")
    for name in "ctaid", "tid":
        register = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
        text = text.replace(f"declare {register}", f"@{name} = global i32 0")
        text = text.replace(f"call {register}", f"load i32, ptr @{name}")
    library = linked([machine_code.quick(text)], gpu.ENTRY, "ctaid", "tid")
    block, thread = (ctypes.c_int32.from_address(library[name]) for name in ("ctaid", "tid"))
    results = [guarded(_garbage((*batch.sizes, *x.shape), x.dtype), True) for x in closed.out_avals]
    given = *(inputs[i] for i in kernel.function.reads), *kernel.function.tables
    arrays = [*(guarded(x, True) for x in given), *results]
    entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(library[gpu.ENTRY])
    for index in np.ndindex(-(-batch.members // gpu.BLOCK), gpu.BLOCK):
        block.value, thread.value = index
        entry(*_addresses(arrays))
    return results
