"""Compiles each paper's training step for a GPU, on a Linux machine that need not have one.

    python -m benchmarks.gpu_programs [--gpus h100 t4] [--models NAME ...]

The H100 is compiled for by this environment's JAX, and the T4 by Colab's. The first run installs
their CUDA compilers, about 1 GB, into .gpu_cache. It fails if any convolution's window exceeds its
kernel, which is how XLA writes a gradient that cuDNN has no fast kernel for.
"""

import argparse
import importlib.metadata
import os
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.timing import ROOT

_CACHE = ROOT / ".gpu_cache"
_ASSEMBLER = "nvidia-cuda-nvcc-cu12==12.9.86"


def _installed(*requirements: str) -> Path:
    """Installs packages outside the environment, so that JAX does not start them by itself."""
    folder = _CACHE / "_".join((sys.implementation.cache_tag, *requirements))
    if not folder.exists():
        partial = folder.with_name(f"{folder.name}.partial")
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        subprocess.run([*pip, f"--target={partial}", *requirements], check=True)
        partial.rename(folder)
    return folder


def _compile_for(gpu: str, models: list[str]) -> int:
    """Returns the exit status of the compiling process. Each GPU has one, for its own JAX."""
    version, paths = importlib.metadata.version("jax"), [os.environ.get("PYTHONPATH", "")]
    if gpu == "t4":
        pins = (ROOT / ".ci" / "colab_pins.txt").read_text()
        colab = dict(re.findall(r"^(jax|jaxlib|flax|optax)==(.+)$", pins, re.MULTILINE))
        version = colab["jax"]
        paths.insert(0, str(_installed(*map("==".join, colab.items()))))
    (plugin,) = _installed(f"jax-cuda12-pjrt=={version}").rglob("xla_cuda_plugin.so")
    cuda = _installed(_ASSEMBLER) / "nvidia" / "cuda_nvcc"
    environment = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "JAX_PLATFORMS": "cpu",
        "TF_CPP_MIN_LOG_LEVEL": "3",  # or each program warns that there is no GPU
        # With no device to time them on, the products go to cuBLAS and not to Triton.
        "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
        f" --xla_gpu_cuda_data_dir={cuda}",
    }
    command = [sys.executable, "-m", "benchmarks.gpu_side", gpu, str(plugin), *models]
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment).returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gpus", nargs="+", choices=("h100", "t4"), default=("h100", "t4"))
    parser.add_argument("--models", nargs="+", default=[], help="by default, all five")
    flags = parser.parse_args()
    sys.exit(any([_compile_for(gpu, flags.models) for gpu in flags.gpus]))  # noqa: C419


if __name__ == "__main__":
    main()
