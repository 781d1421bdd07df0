"""The processes that share a mesh."""

import importlib
import pickle
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from emjax.runtime.refusals import RefusalError

Value = TypeVar("Value")


def read_mesh(mesh: object) -> Mesh | None:
    """Turn the `mesh` argument into a mesh of one axis, named "rows" or "starts"."""
    if mesh is None:
        return None
    if isinstance(mesh, list | tuple) and mesh and all(isinstance(d, jax.Device) for d in mesh):
        return Mesh(np.array(mesh), ("rows",))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or a list of devices, not {mesh!r}")
    if "starts" not in mesh.axis_names:
        return Mesh(mesh.devices.ravel(), ("rows",))
    if mesh.shape["starts"] != mesh.size or mesh.is_multi_process:
        raise RefusalError("a mesh with the axis 'starts' can have no other, and only one host")
    return Mesh(mesh.devices.ravel(), ("starts",))


class Processes(NamedTuple):
    """How many processes share a fit, and which of them this is."""

    count: int = 1  # pyright: ignore[reportIncompatibleMethodOverride]
    rank: int = 0

    @staticmethod
    def on(mesh: Mesh | None) -> "Processes":
        """Find the processes of a mesh, which must be just this one or all of them."""
        if mesh is None or not mesh.is_multi_process:
            return Processes()
        if len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
            raise RefusalError("a mesh over several processes must include them all")
        return Processes(jax.process_count(), jax.process_index())

    def gather(self, value: Value) -> list[Value]:
        """List every process's value, in every process."""
        if self.count == 1:
            return [value]
        allgather = importlib.import_module("jax.experimental.multihost_utils").process_allgather
        own = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = allgather(np.int32(len(own)))
        padded = np.pad(own, (0, 2 ** int(sizes.max()).bit_length() - len(own)))
        return [pickle.loads(row.tobytes()) for row in allgather(padded)]

    def attempt(self, job: Callable[[], Value]) -> list[Value]:
        """Gather a job's results. If it fails anywhere it fails everywhere, so that none waits."""
        try:
            own = job()
        except Exception as error:
            self.gather((None, str(error) or type(error).__name__))
            raise
        results = self.gather((own, None))
        for rank, (_, failure) in enumerate(results):
            if failure is not None:
                raise RefusalError(f"process {rank} failed: {failure}")
        return [result for result, _ in results]
