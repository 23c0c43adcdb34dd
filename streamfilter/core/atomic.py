"""Outputs appear whole or not at all, and a failure leaves earlier ones as they were."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from streamfilter.core.errors import InputError


@contextmanager
def staged(targets: Sequence[Path], inputs: Sequence[Path] = (), durable: bool = False) -> Iterator[list[Path]]:
    """Hidden files to write, beside the targets, which they replace if the block succeeds. If `durable`, a
    power cut too leaves them whole or absent."""
    for target in targets:
        if target.exists() and not target.is_file():
            raise InputError(f"{target}: cannot write here: it is not a regular file")
        if any(target.resolve() == source.resolve() for source in inputs):
            raise InputError(f"{target}: cannot write here: it is also an input")
    if len({target.resolve() for target in targets}) < len(targets):
        raise InputError(f"{targets[0]}: cannot write two outputs to one file")
    new_folders = sorted(
        {folder for target in targets for folder in target.parents if not folder.exists()}, reverse=True
    )
    drafts = [target.with_name(f".{target.name}.{os.getpid()}.partial") for target in targets]
    try:
        for draft in drafts:
            try:
                draft.parent.mkdir(parents=True, exist_ok=True)
                draft.touch()
                draft.unlink()  # its writer would truncate it, after which ext4 makes `close` wait for the disk
            except OSError as error:
                raise InputError(f"{draft.parent}: cannot write here: {error.strerror}") from None
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            if durable:
                sync_path(draft)
            draft.replace(target)
            if durable:
                sync_path(target.parent)
    except BaseException:
        for remove in [draft.unlink for draft in drafts] + [folder.rmdir for folder in new_folders]:
            with suppress(OSError):
                remove()
        raise


def sync_path(path: Path) -> None:
    """Write a file, or a folder's list of names, through to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
