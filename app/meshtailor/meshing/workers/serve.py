"""A program that loads the module named by its argument, and answers pickled calls to it.

Each session gets a fork of its own. The first fork to crash ends the program, with its status.
"""

import os
import pickle
import select
import sys
from importlib import import_module
from io import BufferedReader, BufferedWriter
from operator import attrgetter
from threading import Thread
from types import ModuleType


def serve(name: str) -> int:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The library, and any program that a script starts, must not touch those two.
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    library = import_module(name)
    while child := os.fork():
        if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            return status if status > 0 else 128 - status
    Thread(target=_end_with_caller, args=[requests], daemon=True).start()
    _answer(library, requests, replies)
    os._exit(0)


def _answer(library: ModuleType, requests: BufferedReader, replies: BufferedWriter) -> None:
    reply: object = library.start()
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        if (request := pickle.load(requests)) is None:
            return
        name, rows = request
        try:
            function = attrgetter(name)(library)
            reply = [function(*arguments) for arguments in rows]
        except Exception as error:
            reply = error


def _end_with_caller(requests: BufferedReader) -> None:
    """However the caller ends, its pipe closes, and a call that is under way must not run on."""
    watch = select.poll()
    watch.register(requests, select.POLLHUP)
    watch.poll()
    os._exit(1)


if __name__ == "__main__":
    os._exit(serve(sys.argv[1]))
