"""Where a belief's data are, here or with a learner, and how to come by them."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import SafeGymError
from ..learning.belief import Belief
from ..learning.warm_up import warm_up_checks
from .link import Link


@contextmanager
def holding(belief: Belief) -> Iterator[None]:
    """This thread has all the data here, and to itself."""
    with belief.lock:
        if belief.link is None or not belief.link.is_away:
            yield
        else:
            with belief.link.at_home():
                yield


def link_of(belief: Belief) -> Link | None:
    """None unless the data are out of this thread's reach."""
    link: Link | None = belief.link
    if link is None or not link.is_away:
        return None
    if link.users:
        return link
    with holding(belief):  # Its last user is gone, and never left.
        return None


class Lease:
    """One user's share in a learner, which starts with the first and ends with the last."""

    def __init__(self, shield: Any, belief: Belief) -> None:
        self._belief, self._token = belief, object()
        warm_up_checks(shield.system)
        shield.certificate.region.warm_up()
        with belief.lock:
            link: Link | None = link_of(belief) or belief.link
            if link is None:
                link = belief.link = Link(shield, belief, self._token)
            elif link.shield is not shield:
                raise SafeGymError(
                    "this shield shares its data with one in another mode, which is learning in "
                    "the background. Only one of them may"
                )
            self.link: Link = link
            link.users.add(self._token)
        # What start-up made counts toward a full collection, which would fall on some step.
        gc.collect()

    def __del__(self) -> None:
        """It cannot wait here, so the courier fetches the data."""
        if link := vars(self).get("link"):
            link.users.discard(self._token)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def end(self) -> None:
        """When it returns, the shield holds all that it was given."""
        with self._belief.lock:
            self.link.users.discard(self._token)
            with holding(self._belief):
                pass
