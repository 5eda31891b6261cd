"""Times whole training runs beside each other, on a machine whose speed drifts.

Each run has a thread, and only one runs at a time. They take turns of a few hundredths of a second.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
from torch.optim.optimizer import register_optimizer_step_post_hook

_STEPS_PER_TURN, _UPDATES_PER_TURN = 128, 32

Run = Callable[[gym.Env[Any, Any]], object]


class _Turns:
    def __init__(self, runs: int) -> None:
        self.seconds, self._queue = [0.0] * runs, deque(range(runs))
        self._gates = [threading.Semaphore(int(run == 0)) for run in range(runs)]
        self._since = self._progress = 0.0

    def wait(self, run: int) -> None:
        self._gates[run].acquire()
        self._since, self._progress = time.perf_counter(), 0.0

    def hand_on(self, *, is_done: bool) -> None:
        run = self._queue.popleft()
        self.seconds[run] += time.perf_counter() - self._since
        if not is_done:
            self._queue.append(run)
        if self._queue:
            self._gates[self._queue[0]].release()
        if not is_done:
            self.wait(run)

    def advance(self, share: float) -> None:
        self._progress += share
        if self._progress >= 1:
            self.hand_on(is_done=False)


class _Counted(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], turns: _Turns) -> None:
        super().__init__(env)
        self._turns = turns

    def step(self, action: Any) -> Any:
        self._turns.advance(1 / _STEPS_PER_TURN)
        return self.env.step(action)


def wall_times(runs: Sequence[Run], make: Callable[[], gym.Env[Any, Any]]) -> list[float]:
    """The seconds that each run takes on an environment of its own."""
    turns = _Turns(len(runs))
    envs = [_Counted(make(), turns) for _ in runs]

    def perform(run: int) -> None:
        turns.wait(run)
        try:
            runs[run](envs[run])
        finally:
            turns.hand_on(is_done=True)

    hook = register_optimizer_step_post_hook(lambda *_: turns.advance(1 / _UPDATES_PER_TURN))
    with hook, ThreadPoolExecutor(len(runs)) as pool:
        list(pool.map(perform, range(len(runs))))
    return turns.seconds
