"""Where, and in what precision, a run evaluates its points."""

import reprlib
from typing import Any

import jax
import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_kernels.backend.sharding import Devices
from rbdo_kernels.tracing.pytree import Struct, static
from rbdo_kernels.tracing.traits import Traits


class Machine(Struct):
    """Without ``devices`` the work runs on the default device, from one thread for each core."""

    devices: Devices | None = static(default=None)
    single: bool = static(default=False)

    @property
    def traits(self) -> Traits:
        return Traits(needs_compiling=self.single or self.devices is not None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Machine) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.devices, self.single))


DEFAULT_MACHINE = Machine()


def read_devices(devices: object, external: bool) -> Devices | None:
    if devices is None:
        return None
    listed = tuple(np.ravel(np.array(devices, object)))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ModelError(
            f"devices must be a list of JAX devices, such as jax.devices(), but is {reprlib.repr(devices)}."
        )
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ModelError(f"devices must be of one kind, with none twice, but is {reprlib.repr(devices)}.")
    if external:
        raise ModelError("devices cannot share the runs of an external solver. Give rb.external an executor.")
    hosts = {device.process_index for device in listed}
    if hosts != {jax.process_index()} and len(hosts) < jax.process_count():
        raise ModelError("devices must come from this host alone, or from every host.")
    return listed


def read_machine(devices: object, dtype: Any, external: bool) -> Machine:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ModelError(f'dtype must be "float64" or "float32", but is {dtype!r}.')
    if external and name == "float32":
        raise ModelError("An external solver has its own precision. Leave dtype at float64.")
    return Machine(read_devices(devices, external), name == "float32")
