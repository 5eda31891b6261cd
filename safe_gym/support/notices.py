"""Warnings that one process should give only once."""

import logging

_given: set[str] = set()


def warn_once(consequence: str, cause: object) -> None:
    if consequence not in _given:
        _given.add(consequence)
        logging.getLogger(__name__).warning("%s: %s", consequence, cause)
