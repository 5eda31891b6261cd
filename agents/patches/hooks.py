"""Tells listeners when methods of an environment are called, for as long as any listens."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol
from weakref import WeakSet


class Listener(Protocol):
    """One that also has `amend(method, result)` gives what each call that it heard returns."""

    def hear(self, target: Any, method: str, arguments: tuple[Any, ...]) -> None:
        """Called before the method is, unless another hooked method of `target` is calling it."""


class _Hook:
    """Stands in for one method of one object. `running` is shared by all hooks of that object."""

    def __init__(self, target: Any, name: str, running: list[str]) -> None:
        self._target, self._name, self._own = target, name, vars(target).get(name)
        self.running = running
        self.listeners: WeakSet[Listener] = WeakSet()

    @property
    def __wrapped__(self) -> Any:
        """The method itself. Gymnasium's checkers read its signature under this name."""
        return self._own or partial(getattr(type(self._target), self._name), self._target)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        listeners = [] if self.running else list(self.listeners)
        for listener in listeners:
            listener.hear(self._target, self._name, arguments)
        self.remove_if_unheard()
        self.running.append(self._name)
        try:
            result = self.__wrapped__(*arguments, **options)
        finally:
            self.running.pop()
        for listener in listeners:
            if hasattr(listener, "amend"):
                result = listener.amend(self._name, result)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self.__wrapped__,)  # Nobody listens to a copy.

    def remove_if_unheard(self) -> None:
        if not self.listeners and vars(self._target).get(self._name) is self:
            del vars(self._target)[self._name]
            if self._own is not None:
                vars(self._target)[self._name] = self._own


def _hooks_of(target: Any) -> list[_Hook]:
    return [value for value in vars(target).values() if type(value) is _Hook]


def listen(target: Any, methods: Iterable[str], listener: Listener) -> None:
    """To those of the `methods` that `target` has. It does not keep `listener` alive."""
    running: list[str] = next((hook.running for hook in _hooks_of(target)), [])
    for name in methods:
        if hasattr(type(target), name):
            if type(vars(target).get(name)) is not _Hook:
                vars(target)[name] = _Hook(target, name, running)
            vars(target)[name].listeners.add(listener)


def stop_listening(target: Any, listener: Listener) -> None:
    for hook in _hooks_of(target):
        hook.listeners.discard(listener)
        hook.remove_if_unheard()
