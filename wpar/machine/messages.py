"""MPI's calls on arrays of any length: its counts and offsets have 32 bits, so long ones go in rounds."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from wpar.machine.arrays import Array

LONGEST = 1 << 26  # numbers in one call; complex ones stay below 2 GB, where some MPIs fail too
SHORTEST = 2048  # numbers of all ranks, up to which one call that gathers them beats two that add


def _rounds(count: int) -> Iterator[slice]:
    return (slice(start, start + LONGEST) for start in range(0, count, LONGEST))


def spread(comm: Any, array: Array) -> None:
    """Overwrite the contiguous `array` with rank 0's."""
    for part in _rounds(array.size):
        comm.Bcast(array.reshape(-1)[part], root=0)


def total(comm: Any, array: Array) -> Array:
    """Not by Allreduce, which may leave different last bits on different ranks."""
    if array.size * comm.size <= SHORTEST:
        parts = np.empty((comm.size, *array.shape), array.dtype)
        comm.Allgather(array, parts)
        return np.asarray(parts.cumsum(axis=0, dtype=array.dtype)[-1])  # in the same order everywhere
    result = np.empty_like(array)
    for part in _rounds(array.size):
        comm.Reduce(array.reshape(-1)[part], result.reshape(-1)[part], root=0)
    spread(comm, result)
    return result


def joined(comm: Any, own: Array, counts: Array) -> Array:
    whole, ends = np.empty(counts.sum(), own.dtype), counts.cumsum()
    starts = ends - counts
    for part in _rounds(len(whole)):
        low, high = starts.clip(part.start, part.stop), ends.clip(part.start, part.stop)
        mine = slice(low[comm.rank] - starts[comm.rank], high[comm.rank] - starts[comm.rank])
        comm.Allgatherv(own[mine], [whole[part], high - low])
    return whole


def exchanged(comm: Any, sent: Array, counts: Array, expected: Array, longest: int) -> Array:
    """`longest` is the largest of all ranks' counts, so all make the same number of calls."""
    received, step = np.empty(expected.sum(), sent.dtype), max(LONGEST // comm.size, 1)
    if longest <= step:
        comm.Alltoallv([sent, counts], [received, expected])
        return received
    sources, targets = np.split(sent, counts.cumsum()[:-1]), np.split(received, expected.cumsum()[:-1])
    for start in range(0, longest, step):
        going, coming = ((lengths - start).clip(0, step) for lengths in (counts, expected))
        packed = np.concatenate([source[start : start + step] for source in sources])
        parts = np.split(exchanged(comm, packed, going, coming, step), coming.cumsum()[:-1])
        for target, part in zip(targets, parts, strict=True):
            target[start : start + step] = part
    return received


def on_node(comm: Any) -> Any:
    from mpi4py import MPI

    return comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)


@cache
def _key() -> int:
    from mpi4py import MPI

    def release(comm: Any, key: int, things: dict[Any, Any]) -> None:
        if not MPI.Is_finalized():
            for thing in things.values():
                thing.Free()

    return int(MPI.Comm.Create_keyval(delete_fn=release))


def kept(comm: Any, name: Any, make: Callable[[], Any]) -> Any:
    """What `make` derives from `comm`: made once, and freed with it. MPI has room for only so many."""
    if (things := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), things := {})
    if name not in things:
        things[name] = make()
    return things[name]
