"""The argument `checkpoint`: what a batch's file must agree in, and how each kind of result goes into it."""

import contextlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import LmxError
from ..models.core._folds import HeldOut
from ..models.core._resampling_parts import Outcome
from ..runtime._batches import Options
from ..runtime._chunks import spans_processes
from ..runtime._devices import resolve_devices
from ..runtime._jobs import joined
from ..runtime._seeds import resolve_seed
from ..storage._checkpoint import Checkpoint, Journal, Packing, stored_seed
from ..storage._values import Record, digest
from ..storage._whole import as_path

_OF_AN_OUTCOME = ("values", "se", "loglik", "status", "heading")


def seed_for(seed: int | None, checkpoint: Any) -> int:
    """A batch that was given none goes on with the one that it drew."""
    if seed is None and checkpoint is not None:
        seed = stored_seed(as_path(checkpoint, "checkpoint"))
    return resolve_seed(seed)


@contextlib.contextmanager
def resuming(
    checkpoint: Any, options: Options, packing: Packing, function: str, fits: Sequence[Any], arguments: Record
) -> Iterator[Options]:
    """The options, with a journal if there is a `checkpoint`. The `arguments` are all else that sets the results."""
    if checkpoint is None:
        yield options
        return
    from ..models.records._models import identity_of  # it imports every kind of model

    if spans_processes(resolve_devices(options.devices)):
        raise LmxError("checkpoint is for one process. Give each its own devices, start= and file.")
    of_fits = identity_of(fits)

    def identity(stored: Record) -> Record:
        own = {name: _fingerprint(value, stored.get(name)) for name, value in arguments.items()}
        return {"function": function, "dtype": options.dtype} | of_fits() | own

    with contextlib.closing(Checkpoint(as_path(checkpoint, "checkpoint"), identity)) as file:
        yield replace(options, journal=Journal(file, packing))


def _fingerprint(value: Any, stored: Any) -> Any:
    """A digest of many responses takes a tenth as long as their refits, so a new file has their checksum."""
    if isinstance(value, np.ndarray) and not isinstance(stored, str):
        return [*value.shape, zlib.crc32(np.ascontiguousarray(value).data)]
    return value if isinstance(value, int | str | None) else digest(value)


def _pack_outcomes(blocks: Sequence[Outcome]) -> Record:
    return joined([{name: getattr(block, name) for name in _OF_AN_OUTCOME} for block in blocks])


def _pack_held_out(blocks: Sequence[Sequence[HeldOut]]) -> Record:
    """One entry for each split of a block would take longer to write than a small model takes to fit."""
    splits = [split for block in blocks for split in block]
    record: Record = {"short": np.array([split.short for split in splits], int)}
    for name in ("predicted", "unseen", "coef"):
        arrays = [getattr(split, name) for split in splits]
        present = [array for array in arrays if array is not None]
        record[name] = np.concatenate(present) if present else None
        record[f"{name} rows"] = np.array([-1 if array is None else len(array) for array in arrays])
    return record


def _unpack_held_out(record: Record) -> list[HeldOut]:
    def pieces(name: str) -> list[Any]:
        rows = record[f"{name} rows"]
        ends = np.cumsum(np.maximum(rows, 0))
        return [None if count < 0 else record[name][end - count : end] for count, end in zip(rows, ends, strict=True)]

    fields = zip(pieces("predicted"), pieces("unseen"), record["short"].tolist(), pieces("coef"), strict=True)
    return [HeldOut(predicted, unseen, short, coef=coef) for predicted, unseen, short, coef in fields]


OUTCOMES = Packing(_pack_outcomes, lambda record: Outcome(**record, amplification=np.ones(len(record["status"]))))
NUMBERS = Packing(lambda blocks: {"values": np.concatenate(blocks)}, lambda record: record["values"])
HELD_OUT = Packing(_pack_held_out, _unpack_held_out)
