"""The rates that bound the timings, measured on all the devices together and on the disk at hand."""

import os
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hpc.gpu.rows import measured

_REPEATS = 5
_QUEUED_CALLS = 4  # One call's launch then hides behind the call before.


def measure(folder, copied_bytes, matrix_side, written_bytes):
    """The first two sizes are for each device."""
    devices = jax.local_devices()
    by_device = NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec("device"))

    def drawn(*shape):
        # Not zeros, with which a card draws less power and runs faster.
        block = np.resize(np.random.default_rng(0).random(2**20 + 1, np.float32), (1, *shape))
        return jax.make_array_from_callback((len(devices), *shape), by_device, lambda _: block)

    vectors, matrices = drawn(copied_bytes // 4), drawn(matrix_side, matrix_side)
    copy = jax.jit(jnp.negative, donate_argnums=0)  # In place, so that no allocation is timed
    seconds, vectors = _least_seconds_a_call(copy, vectors)
    yield _rate("bandwidth", 2 * vectors.nbytes / seconds, "GB/s", "A copy, counting the bytes read and written.")

    product = jax.jit(lambda x: jnp.matmul(x, x, precision="highest") * (2 / matrix_side))
    seconds, _ = _least_seconds_a_call(product, matrices)
    flops = 2 * len(devices) * matrix_side**3
    yield _rate("arithmetic", flops / seconds, "Gflop/s", "A float32 product at the highest precision.")

    times = []
    for _ in range(_REPEATS):
        vectors = jnp.negative(vectors).block_until_ready()  # JAX keeps the host's copy of an array that it has sent.
        began = time.perf_counter()
        shards = jax.device_get([shard.data for shard in vectors.addressable_shards])
        if devices[0].platform == "cpu":  # There they are only views.
            shards = [shard.copy() for shard in shards]
        times.append(time.perf_counter() - began)
    yield _rate("transfer", vectors.nbytes / min(times), "GB/s", "From the devices to the host.")

    block = np.random.default_rng(0).bytes(min(written_bytes, 2**24))
    with tempfile.TemporaryFile(dir=folder) as file:
        began = time.perf_counter()
        written = sum(file.write(block) for _ in range(written_bytes // len(block)))
        file.flush()
        os.fsync(file.fileno())
        yield _rate("disk", written / (time.perf_counter() - began), "GB/s", "A plain write and fsync.")


def _least_seconds_a_call(function, array):
    array, times = function(array).block_until_ready(), []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        for _ in range(_QUEUED_CALLS):
            array = function(array)
        array.block_until_ready()
        times.append((time.perf_counter() - began) / _QUEUED_CALLS)
    return min(times), array


def _rate(name, per_second, unit, note):
    return measured("machine", name, per_second / 1e9, unit, note=note, details={"per_second": per_second})
