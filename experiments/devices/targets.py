"""The compilers of devices that are not there."""

import time

import jax
from jax.experimental import topologies

# The figures are those of XLA's own specification of this device.
A100 = {
    "threads_per_block_limit": 1024, "threads_per_warp": 32, "threads_per_core_limit": 2048,
    "core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41,
    "shared_memory_per_block": 48 << 10, "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10, "l2_cache_size": 40 << 20,
    "registers_per_core_limit": 1 << 16, "registers_per_block_limit": 1 << 16,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535,
    "memory_bandwidth": 2039 * 10**9, "device_memory_size": 79050250240,
    "cuda_compute_capability": "{ major: 8 }",
}  # fmt: skip


def device(name):
    if name == "TPU v5e":
        return topologies.get_topology_desc("v5e:2x2", platform="tpu").devices[0]
    fields = " ".join(f"{field}: {value}" for field, value in A100.items())
    text = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    options = {"platform": "cuda", "target_config": text, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


def compiled_for(name, function, array):
    """The compiled program, and the seconds that XLA took."""
    placed = jax.sharding.SingleDeviceSharding(device(name))
    lowered = jax.jit(function).lower(
        jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=placed)
    )
    start = time.perf_counter()
    return lowered.compile(), time.perf_counter() - start
