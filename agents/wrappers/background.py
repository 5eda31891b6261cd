"""Whether a simulator has a thread or a process of its own, which may write its attributes."""

import inspect
import subprocess
import sys
import threading
import traceback
from concurrent.futures import Executor
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np

from ..patches.nesting import layers

_WORKERS = (threading.Thread, Executor, BaseProcess, subprocess.Popen)


def _held_by(holders: list[Any]) -> list[Any]:
    values = (value for each in holders for value in [*getattr(each, "__dict__", {}).values()])
    return [
        value
        for value in values
        if (isinstance(value, np.ndarray | list | dict) or hasattr(value, "__dict__"))
        and not type(value).__module__.startswith("safe_gym.")
    ]


def runs_in_background(env: Any) -> bool:
    """It holds a worker, or another thread holds it or one of its parts."""
    stack = list(layers(env))
    parts = _held_by(stack)
    if any(isinstance(each, _WORKERS) for each in [*parts, *_held_by(parts)]):
        return True
    owned, frames = set(map(id, [*stack, *parts])), sys._current_frames()
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        used = list(vars(thread).values())
        if top := frames.get(thread.ident or 0):
            for frame, _ in traceback.walk_stack(top):
                used += frame.f_locals.values()
        methods = [each.__self__ for each in used if inspect.ismethod(each)]
        if owned.intersection(map(id, [*used, *methods])):
            return True
    return False
