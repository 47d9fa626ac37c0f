"""Subscribing to a sensor in the type and the quality of service that its publisher offers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy


class SensorSubscription:
    """Listens to the first of `topics` that has a publisher of one of `types`, and to no other.

    It is reliable wherever its publishers are, since large best-effort messages get lost even on one machine.
    """

    def __init__(
        self,
        node: Any,
        topics: Sequence[str],
        types: Sequence[Any],
        callback: Callable[[Any], None],
        group: Any = None,
    ) -> None:
        self._node, self.topics, self._callback, self._group = node, list(dict.fromkeys(topics)), callback, group
        self._types = {f"sensor_msgs/msg/{kind.__name__}": kind for kind in types}
        self._chosen: tuple[str, str, Any] | None = None
        self._subscribed: set[tuple[str, str, Any]] = set()

    def _offer(self) -> tuple[str, str, Any] | None:
        for topic in self.topics:
            offers = [info for info in self._node.get_publishers_info_by_topic(topic) if info.topic_type in self._types]
            if offers:
                is_reliable = all(info.qos_profile.reliability == ReliabilityPolicy.RELIABLE for info in offers)
                reliability = ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT
                return topic, offers[0].topic_type, reliability
        return None

    def _receive(self, offer: tuple[str, str, Any], message: Any) -> None:
        if offer == self._chosen:
            self._callback(message)

    def look_for_publishers(self) -> bool:
        """Return whether there is one. An old subscription is left idle, as Humble's executor fails if it is closed."""
        offer = self._chosen = self._offer()
        if offer is not None and offer not in self._subscribed:
            topic, type_name, reliability = offer
            latest = QoSProfile(depth=1, reliability=reliability)
            receive = partial(self._receive, offer)
            self._node.create_subscription(self._types[type_name], topic, receive, latest, callback_group=self._group)
            self._subscribed.add(offer)
        return offer is not None
