"""Killing one worker in the middle of a job from ``faulty_jobs``."""

import os
import signal
from contextlib import suppress
from fnmatch import fnmatch

from redpsm3d.storage.stores import FolderStore


def dying_once(kind, mark):
    """A function to run in every worker. The first to write a certain chunk then makes ``mark``, and dies."""
    # A slab's chunk is final as soon as it is written. The others die in a later iteration.
    fatal = {"slabs": "generations/*/spatial/c.0.1.*", "cone": "*/pieces/1/head/c.*", "paths": "*/paths/c.*"}
    fatal = fatal.get(kind, "generations/2-*")

    def die_once():  # local, so that it is sent by value
        put = FolderStore.put

        def put_or_die(store, key, *rest):
            put(store, key, *rest)
            if fnmatch(key, fatal):
                with suppress(FileExistsError):
                    mark.mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)

        FolderStore.put = put_or_die

    return die_once
