"""The process that gpu_programs starts for each GPU. It alone uses JAX's private calls."""

import functools
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
from flax import traverse_util
from jax._src.lib import xla_client

from benchmarks import cases
from benchmarks.hlo import Program
from benchmarks.timing import print_row
from capsjax import ops
from capsjax.training import cost, step
from capsjax.training.hardware.devices import members_in_gpu

_GB = {"h100": 80, "t4": 15}
# XLA's description of each. The choice of programs depends on little but the capability.
_DEVICES = {
    "h100": """core_count: 132 fpus_per_core: 128 threads_per_core_limit: 2048
        shared_memory_per_core: 233472 shared_memory_per_block_optin: 232448
        memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
        device_memory_size: 84942979072
        cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }""",
    "t4": """core_count: 40 fpus_per_core: 64 threads_per_core_limit: 1024
        shared_memory_per_core: 65536 shared_memory_per_block_optin: 65536
        memory_bandwidth: 320064000000 l2_cache_size: 4194304 clock_rate_ghz: 1.59
        device_memory_size: 15828320256 cuda_compute_capability { major: 7 minor: 5 }""",
}
_COMMON = """threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    registers_per_core_limit: 65536 registers_per_block_limit: 65536"""
_SINCE_JAX_0_8 = """thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
    driver_version: "12.9.0" runtime_version: "12.9.0" compile_time_toolkit_version: "12.9.0"
    dnn_version: "9.19.0" """
_WAYS = ((1, "fast"), (1, "native"), (4, "fast"))  # models at once, and the implementation
_FLAGSHIP = "dilated_eff_caps"


def absent_device(gpu: str, plugin: str) -> Any:
    newer = _SINCE_JAX_0_8 if jax.__version_info__ >= (0, 8) else ""
    target = f"""gpu_device_info {{ {_DEVICES[gpu]} {_COMMON} {newer} }}
        platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 19 }}"""
    api = xla_client.load_pjrt_plugin_dynamically("cuda", plugin)
    xla_client.initialize_pjrt_plugin("cuda")
    topology: Any = xla_client.make_c_api_device_topology(
        api, gpu, target_config=target, topology="1x1x1"
    )
    return topology._make_compile_only_devices()[0]


def compiled(device: Any, function: Any, arguments: Any, width: int) -> tuple[Program, int]:
    """The program for `width` members at once, and the bytes of its working memory."""
    sharding, members = jax.sharding.SingleDeviceSharding(device), (width,) if width > 1 else ()
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*members, *x.shape), x.dtype, sharding=sharding), arguments
    )
    lowered = jax.jit(jax.vmap(function) if members else function, donate_argnums=0).lower(*shapes)
    # Colab's JAX cannot read an absent device's program back, so both are read from XLA's dump.
    with tempfile.TemporaryDirectory() as folder:
        lowered.compile({"xla_dump_to": folder})
        (text,) = Path(folder).glob("*after_optimizations.txt")
        (buffers,) = Path(folder).glob("*after_optimizations-buffer-assignment.txt")
        working = re.findall(r"size (\d+),.* preallocated-temp", buffers.read_text())
        return Program(text.read_text()), sum(map(int, working))


def report(
    gpu: str, device: Any, name: str, size: str, width: int, way: str, **training: Any
) -> int:
    """Prints a step's row, and returns the number of its windows that exceed their kernels."""
    recipe, member = cases.case_of(name, size, **training)
    state = cost.abstract_state(recipe, member.train, member.variables)
    weights = traverse_util.flatten_dict(state.variables["params"])
    kernels = [leaf.shape[:-2] for path, leaf in weights.items() if path[-1] == "kernel"]
    with ops.implementation(way):
        function = functools.partial(step.train_step, recipe)
        program, working = compiled(device, function, (state, member.train), width)
    with ops.implementation("plain"):
        needed = cost.step_flops(recipe, member.train, member.variables)
    beyond = len(program.windows_beyond(kernels))
    member_bytes = working // width + cost.held_bytes(state, member.train)
    # A recurrent layer's loops are the longest: one forward and one backward.
    longest = sorted(program.loops())[-2:] if hasattr(recipe.model, "units") else []
    in_time = sum(turns * launched for turns, launched in longest) / recipe.window
    print_row(
        ", ".join([name, *(f"{setting}={value}" for setting, value in training.items())]),
        *(size, width, "native" if way == "native" else "products"),
        *(f"{flops / 1e9:,.1f}" for flops in (program.flops() / width, needed)),
        *(f"{member_bytes / 1e9:.2f}", members_in_gpu(_GB[gpu], member_bytes)),
        *(f"{program.kernels():,}", f"{in_time:.1f}" if in_time else "", beyond),
    )
    return beyond


def main(gpu: str, plugin: str, *models: str) -> None:
    if unknown := set(models) - set(cases.CASES):
        sys.exit(f"There is no model {unknown.pop()}; choose from {', '.join(cases.CASES)}.")
    row = functools.partial(report, gpu, absent_device(gpu, plugin))
    print_row(
        *(f"{gpu.upper()}, JAX {jax.__version__}", "Size", "At once", "Convolutions"),
        *("GFLOP a model", "Needed", "GB a model", f"Fit in {_GB[gpu]} GB", "Kernels"),
        *("In a time step", "Windows beyond a kernel"),
        heading=True,
    )
    beyond = sum(row(name, "paper", *way) for name in models or cases.CASES for way in _WAYS)
    if _FLAGSHIP in (models or cases.CASES) and gpu == "t4":
        beyond += row(_FLAGSHIP, "colab", 16, "fast") + row(_FLAGSHIP, "colab", 1, "native")
    elif _FLAGSHIP in (models or cases.CASES):
        beyond += row(_FLAGSHIP, "paper", 40, "fast", precision="bfloat16")
        beyond += row(_FLAGSHIP, "paper", 4, "fast", rematerialise=True)
    if beyond:
        sys.exit(f"{beyond} convolution(s) have a window beyond their kernel on the {gpu.upper()}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
