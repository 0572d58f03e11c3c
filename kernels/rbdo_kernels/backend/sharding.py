"""Running tasks of the same shape on several devices, of one host or of many."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rbdo_kernels.aliases import R, T
from rbdo_kernels.backend.dispatch import Kernel

Devices = tuple[jax.Device, ...]
_SPLIT, _WHOLE = PartitionSpec("devices"), PartitionSpec()


class HostsDisagree(RuntimeError):
    """The hosts were given different work, so their parts cannot be joined."""


@functools.cache
def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def spans_hosts(devices: Devices | None) -> bool:
    """Whether other processes take part."""
    return len({device.process_index for device in devices or ()}) > 1


def on_each(function: Callable[..., R], shared: tuple[object, ...], tasks: object, devices: Devices) -> R:
    """``function(*shared, *task)`` on each device. Tasks and results have the devices as their first axis."""

    def on_one(shared: tuple[object, ...], tasks: object) -> R:
        result = function(*shared, *jax.tree.map(lambda leaf: leaf[0], tasks))
        return jax.tree.map(lambda leaf: leaf[None], result)

    mesh, specs = _mesh(devices), (_WHOLE, _SPLIT)
    return jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)(shared, tasks)


@functools.cache
def _wave(kernel: Kernel[R], devices: Devices) -> Callable[..., tuple[R, Array]]:
    def run(shared: tuple[object, ...], tasks: object, checksums: Array) -> tuple[R, Array]:
        return on_each(kernel.function, shared, tasks, devices), checksums

    # Every host must see all results, since all decide alike what to do next.
    placed = NamedSharding(_mesh(devices), _WHOLE if spans_hosts(devices) else _SPLIT)
    return jax.jit(run, out_shardings=placed, compiler_options=kernel.options)


def _placed(tree: T, devices: Devices, spec: PartitionSpec) -> T:
    sharding = NamedSharding(_mesh(devices), spec)
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, lambda part: x[part]), tree)


def _checksum(tree: object, start: int = 0) -> int:
    # Hosts of different makes may differ in the last bits of what they work out for themselves.
    with np.errstate(all="ignore"):
        rounded = [x.astype(np.float32) if x.dtype.kind == "f" else x for x in jax.tree.leaves(tree)]
    return functools.reduce(lambda total, leaf: zlib.crc32(leaf.tobytes(), total), rounded, start)


def sharded_map(
    kernel: Kernel[R], shared: tuple[object, ...], tasks: Iterable[tuple[object, ...]], devices: Devices
) -> Iterator[R]:
    """``kernel(*shared, *task)`` for each task, in order, as NumPy values. All hosts call this alike."""
    shared, tasks, compares = jax.tree.map(np.asarray, shared), iter(tasks), spans_hosts(devices)
    everywhere, of_shared = _placed(shared, devices, _WHOLE), _checksum(shared) if compares else 0

    def start(wave: list[tuple[object, ...]]) -> tuple[int, tuple[R, Array]]:
        full = jax.tree.map(lambda *leaves: np.stack(leaves), *wave, *wave[-1:] * (len(devices) - len(wave)))
        checksums = np.full(len(devices), _checksum(full, of_shared) if compares else 0)
        return len(wave), _wave(kernel, devices)(everywhere, *_placed((full, checksums), devices, _SPLIT))

    def finish(count: int, outputs: tuple[R, Array]) -> Iterator[R]:
        results, checksums = jax.tree.map(np.asarray, outputs)
        if np.ptp(checksums):
            raise HostsDisagree
        return (jax.tree.map(lambda leaf: leaf[place], results) for place in range(count))  # noqa: B023

    running = None  # the next wave starts before the host takes in this one
    while wave := [*itertools.islice(tasks, len(devices))]:
        running, earlier = start(wave), running
        if earlier:
            yield from finish(*earlier)
    if running:
        yield from finish(*running)
