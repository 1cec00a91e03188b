"""Microgrids that share power when they lose the grid, and the threats to their messages."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hubsec.errors import InputError, choose, located
from hubsec.system.definition import Count, Definition, Name, NonNegative, Number, Positive, Share
from hubsec.system.network import Network
from hubsec.system.series import Sampler, Series

Link = tuple[Name, Name]


class Microgrid(Definition):
    """A bus of the case, with the devices on it.

    Parameters
    ----------
    bus : str
        Its bus.
    unserved_cost : float
        The price of a MWh that it cannot serve. A higher one is a higher priority.
    exchange_mw : float, optional
        The limit of its tie line, in MW.
    sigma : float, optional
        Its own `sigma`.
    """

    bus: Name
    unserved_cost: Positive
    exchange_mw: Positive = 2.0
    sigma: NonNegative | None = None


class Span(Definition):
    """A stretch of the case's horizon.

    Parameters
    ----------
    from_h, to_h : float, optional
        When it begins and ends, in hours since the case's start.
    """

    from_h: NonNegative = 0.0
    to_h: Positive = 1e9

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        self._require_order("from_h", "to_h")
        return self

    def holds(self, hour: float) -> bool:
        return self.from_h <= hour + 1e-9 < self.to_h


class Failure(Span):
    """Units that stop with no warning. Once they have, it is known when they return.

    Parameters
    ----------
    units : list of str
        Their names.
    """

    units: Annotated[tuple[Name, ...], Field(min_length=1)]


class Threat(Span):
    """An attack on the peers' messages. It begins anew in each step, and lasts the step.

    Parameters
    ----------
    kind : {"continuous", "links", "intermittent", "lie"}
        "continuous" silences `peers`, "links" cuts `links`, "intermittent" jams everyone in bursts,
        and with "lie" each of `peers` falsifies one update of each consensus.
    peers : list of str, optional
        The microgrids that are silenced, or that lie.
    links : list of (str, str), optional
        The pairs of microgrids whose link is cut.
    round, iteration : int, optional
        The round of the negotiation, and the iteration of its consensus, at which it strikes.
    lie_mw : float, optional
        What a liar adds to the offers, in MW.
    jammed_share : float, optional
        The share of the time that is jammed.
    burst_s : float, optional
        The mean length of a burst, in seconds.
    """

    kind: Literal["continuous", "links", "intermittent", "lie"]
    peers: tuple[Name, ...] = ()
    links: tuple[Link, ...] = ()
    round: Count = 2
    iteration: Annotated[int, Field(strict=True, ge=0)] = 9
    lie_mw: Number = 5.0
    jammed_share: Annotated[Share, Field(gt=0, lt=1)] = 0.5
    burst_s: Annotated[float, Field(strict=True, ge=1e-3)] = 1.0

    @model_validator(mode="after")
    def _aimed(self) -> Self:
        wanted = {"links": "links", "intermittent": ""}.get(self.kind, "peers")
        for key in ("peers", "links"):
            if bool(getattr(self, key)) != (key == wanted):
                verb = "needs" if key == wanted else "takes no"
                raise ValueError(f'kind "{self.kind}" {verb} {key}')
        return self


class Sharing(Definition):
    """Microgrids that share power when they lose the grid, and the threats to their messages.

    Parameters
    ----------
    microgrids : list of Microgrid
        One for each bus of the case.
    links : list of (str, str), optional
        Who talks to whom; by default a ring, in the order of `microgrids`.
    local_price : float
        What peers pay each other for a MWh.
    grid_available : series, optional
        1 while the grid is there. Peers share while it is not.
    grid_price, grid_sale_price : series, optional
        What a MWh from the grid costs, and what one sold to it earns.
    window_h : float, optional
        How far each peer looks ahead, in hours.
    sigma : float, optional
        The worth of holding a MWh for an hour. Exporting it is worth 1 to 2, and importing it costs
        100.
    max_rounds : int, optional
        The most rounds of one negotiation.
    delta : float, optional
        A consensus runs this many times the iterations that cut its spread to 1e-4 (Eq. 26).
    preamble_length : int, optional
        Below the number of peers, the preamble is compressed.
    bandwidth_mbps : float, optional
        In Mbit/s. An iteration takes the time to send one message of 64-bit values.
    failures : list of Failure, optional
        Units that stop with no warning.
    threats : list of Threat, optional
        Attacks on the messages.

    Examples
    --------
    >>> len(hubsec.load_case("fourteen-microgrids").sharing.microgrids)
    14
    """

    microgrids: Annotated[tuple[Microgrid, ...], Field(min_length=2)]
    links: tuple[Link, ...] = ()
    local_price: NonNegative
    grid_available: Series = 0.0
    grid_price: Series = 0.0
    grid_sale_price: Series = 0.0
    window_h: Annotated[Positive, Field(le=48)] = 4.0
    sigma: NonNegative = 0.1
    max_rounds: Annotated[Count, Field(le=1000)] = 30
    delta: Annotated[float, Field(strict=True, ge=1, le=1000)] = 4.0
    preamble_length: Count | None = None
    bandwidth_mbps: Positive = 25.0
    failures: tuple[Failure, ...] = ()
    threats: tuple[Threat, ...] = ()

    @property
    def names(self) -> list[str]:
        return [each.bus for each in self.microgrids]

    def pairs(self, links: tuple[Link, ...] | None = None) -> set[tuple[int, int]]:
        """Links as pairs of positions, the lower first; by default all of them."""
        names = self.names
        links = links or self.links or tuple(zip(names, [*names[1:], names[0]], strict=True))
        for name in (name for link in links for name in link):
            choose("microgrid", name, names)
        ends = [(names.index(a), names.index(b)) for a, b in links]
        return {(min(pair), max(pair)) for pair in ends if pair[0] != pair[1]}

    def check(self, network: Network, sample: Sampler) -> None:
        """Refuse a case that is not a set of separate electric buses on one connected graph."""
        names = self.names
        for name in names:
            choose("bus with a device or a demand", name, network.names("nodes"))
        if sorted(names) != sorted(network.names("nodes")):
            raise InputError("microgrids must name each bus of the case once")
        joined = network.lines or network.reserve is not None or any(u.input for u in network.units)
        if joined or any(node.carrier != "electricity" for node in network.nodes):
            raise InputError("microgrids are electric buses, with no lines, converters or reserve")
        if (self.preamble_length or 0) > len(names):
            raise InputError(f"preamble_length must be at most {len(names)}, the number of peers")
        sample(self, "grid_available", within=(0, 1))
        if (sample.signed(self, "grid_sale_price") > sample.signed(self, "grid_price")).any():
            raise InputError("grid_sale_price must not be above grid_price")
        with located("links"):
            pairs, reached = self.pairs(), {0}
            while more := {end for pair in pairs if reached & set(pair) for end in pair} - reached:
                reached |= more
            if apart := [name for k, name in enumerate(names) if k not in reached]:
                raise InputError(f'no links lead from "{names[0]}" to "{apart[0]}"')
        with located("failures"):
            for name in (name for failure in self.failures for name in failure.units):
                choose("unit", name, network.names("units"))
        with located("threats"):
            for threat in self.threats:
                for name in threat.peers:
                    choose("microgrid", name, names)
                if not self.pairs(threat.links) <= pairs:
                    raise InputError("a link that is to be cut does not exist")
