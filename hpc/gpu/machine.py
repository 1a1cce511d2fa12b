"""What the machine has: its cards, JAX's devices, and the libraries."""

import contextlib
import os
import platform
from importlib import metadata
from pathlib import Path

from hpc.gpu.rows import measured

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "orbax-checkpoint", "zarr")
_VARIABLES = ("XLA_", "JAX_", "MSBTM_", "CUDA_VISIBLE_DEVICES")
_NVIDIA, _DISPLAY_CONTROLLER = "0x10de", "0x03"


def has_nvidia_card(root=Path("/")):
    """By the kernel's files, since nvidia-smi may be missing. The bus shows a card even without a driver."""
    if any(root.glob("dev/nvidia[0-9]*")) or any(root.glob("proc/driver/nvidia/gpus/*")):
        return True
    for device in root.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            if vendor.startswith(_NVIDIA) and kind.startswith(_DISPLAY_CONTROLLER):
                return True
    return False


def survey():
    import jax

    import msbtm

    devices, versions = jax.local_devices(), {"msbtm": msbtm.__version__, "python": platform.python_version()}
    for name in (*_LIBRARIES, *(plugin.dist.name for plugin in metadata.entry_points(group="jax_plugins"))):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "missing"
    found = {
        "platform": jax.default_backend(),
        "platform_version": devices[0].client.platform_version,
        "devices": [device.device_kind for device in devices],
        "device_bytes": (devices[0].memory_stats() or {}).get("bytes_limit"),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "system": platform.platform(),
        "versions": versions,
        "variables": {name: value for name, value in os.environ.items() if name.startswith(_VARIABLES)},
    }
    yield measured("machine", "devices", len(devices), f"× {devices[0].device_kind}", details=found)
