"""Who sends what, and who decodes it: a table with a row for each group of like users.

Beams are rows. A flow's `beams[user, stream]` is a column of that user's precoder. After
those of the flows may come those of the network's `commons`, and then those of its `extras`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Shaped

Beams = tuple[Complex[Array, "_user _stream _antenna"], ...]  # of each flow
BandBeams = tuple[Complex[Array, "... _user _stream _antenna"], ...]  # subcarriers lead, if any


class Flow(NamedTuple):
    """The streams of some users, from one group of nodes to another.

    At each end, the users have a node each or share one.
    """

    sender: int  # the group of transmitters
    receiver: int  # the group of receivers that decodes it
    users: int
    streams: int  # of each user
    is_broadcast: bool  # its users share the transmitter, and otherwise the receiver
    cancelled_at: int | None = None  # a group of receivers that knows the data, and subtracts it
    slot: int = 0  # of time. Flows interfere only within one.

    def shares_sender(self, other: "Flow") -> bool:
        return self.sender == other.sender


Flows = tuple[Flow, ...]


def reversed_flows(flows: Flows) -> Flows:
    """Those of the reciprocal network, in which the same links are cancelled."""
    cancelled = {flow.cancelled_at: flow.sender for flow in flows}
    return tuple(
        x._replace(sender=x.receiver, receiver=x.sender, cancelled_at=cancelled.get(x.receiver))
        for x in flows
    )


def interferers(flows: Flows, n: int) -> list[int]:
    """The other flows in the slot of flow n."""
    return [k for k, flow in enumerate(flows) if k != n and flow.slot == flows[n].slot]


def by_flow(flows: Flows, values: Shaped[Array, " user"]) -> list[Shaped[Array, " _user"]]:
    return jnp.split(values, np.cumsum([flow.users for flow in flows])[:-1])


def for_users(flows: Flows, field: str) -> np.ndarray:
    """A column of the table, with a row for each user."""
    return np.repeat([getattr(flow, field) for flow in flows], [flow.users for flow in flows])


def by_node(
    beams: Complex[Array, "user stream antenna"], nodes: int
) -> Complex[Array, "node node_stream antenna"]:
    """Gather the streams of users who share a node."""
    return beams.reshape(nodes, -1, beams.shape[-1])


def by_station(
    rows: Complex[Array, "node stream antenna"], count: int
) -> Complex[Array, "_station stream _own"]:
    """Where errors have more nodes than their link, those are the stations of its one node."""
    return rows if len(rows) == count else rows.reshape(rows.shape[1], count, -1).swapaxes(0, 1)


def of_nodes(
    rows: Complex[Array, "station stream antenna"], nodes: int
) -> Complex[Array, "_node stream _all"]:
    """The way back from `by_station`."""
    return rows if len(rows) == nodes else rows.swapaxes(0, 1).reshape(1, rows.shape[1], -1)


def first_streams(beams: Beams) -> list[int]:
    """Where each flow starts among all streams."""
    counts = [rows.shape[0] * rows.shape[1] for rows in beams]
    return [sum(counts[:index]) for index in range(len(counts))]


def streams_where(
    is_chosen: Callable[[Flow], bool], flows: Flows, beams: Beams, streams: int
) -> Bool[np.ndarray, "1 stream 1"]:
    """Among so many streams, of which the flows' come first."""
    chosen = np.repeat(list(map(is_chosen, flows)), [x.shape[0] * x.shape[1] for x in beams])
    return np.pad(chosen, (0, streams - len(chosen)))[None, :, None]


def places(flows: Flows) -> np.ndarray:
    """Of each flow among those of its slot."""
    return np.array([sum(x.slot == own.slot for x in flows[:n]) for n, own in enumerate(flows)])


def contenders(flows: Flows) -> int:
    """The most flows of one slot."""
    return int(places(flows).max()) + 1
