"""What an attack is, before its meters and signs are drawn."""

from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from hubsec.system.definition import Definition, Flag, Name, NonNegative, Number, Positive

Kind: TypeAlias = Literal[
    "bias",
    "scaling",
    "ramp",
    "noise",
    "freeze",
    "replay",
    "dropout",
    "load-redistribution",
    "stealthy",
    "stealthy-ramp",
    "coordinated",
    "coordinated-ramp",
    "mimic",
]
MIMIC = "mimic"  # passive detectors cannot see it, so their tables have it only on request
KINDS: tuple[str, ...] = tuple(kind for kind in get_args(Kind) if kind != MIMIC)
CONSISTENT = ("stealthy", "coordinated", "load-redistribution")  # how their names begin
# Attacks that an AC plant has besides the kinds, by name.
AC_VARIANTS: dict[str, dict[str, Any]] = {
    "stealthy-dc": {"kind": "stealthy", "knowledge": "dc"},
    "stealthy-imperfect": {"kind": "stealthy", "model_error": 0.2},
}
MIMICS: dict[str, dict[str, Any]] = {
    MIMIC: {"kind": MIMIC},
    "mimic-ramp": {"kind": MIMIC, "ramp_s": 300.0, "name": "mimic-ramp"},
    "mimic-informed": {"kind": MIMIC, "knowledge": "probes"},
}
VARIANTS = AC_VARIANTS | MIMICS
STRENGTHS = {"weak": 1.0, "medium": 3.0, "strong": 10.0}


def _strength(value: Any) -> str | float:
    if isinstance(value, str) and value in STRENGTHS:
        return value
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value <= 1e6:
        return float(value)
    raise ValueError('must be "weak", "medium", "strong" or a positive number of noise deviations')


def _count(value: Any) -> int | str:
    if value == "all" or (type(value) is int and value >= 1):
        return value
    raise ValueError('must be a whole number from 1 up, or "all"')


def _range(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float) else value


class Attack(Definition):
    """A false data injection attack on some meters for some time (Eq. 26 of Alnowibet et al.).

    Parameters
    ----------
    kind : str
        "bias", "scaling", "ramp", "noise", "freeze", "replay" and "dropout" falsify meters one by
        one. "load-redistribution", "stealthy", "stealthy-ramp", "coordinated" and
        "coordinated-ramp" keep the plant's equations. "mimic" imitates a step in demand with the
        true plant's answer to it.
    strength : str or float, optional
        In noise deviations; "weak", "medium" and "strong" are 1, 3 and 10.
    meters : list of str, optional
        The meters that may be hit. In a name, * stands for any text.
    carrier : str, optional
        The carrier whose meters may be hit.
    count : int or str, optional
        How many are hit, or "all". By default all that `meters` names, or else one to three at
        random.
    onset_s : float, optional
        When it begins, in seconds.
    duration_s : float, optional
        How long it lasts, in seconds; by default to the end.
    ramp_s : float, optional
        How long it takes to reach its size, in seconds.
    sign : {1, -1}, optional
        Whether readings rise or fall; by default at random.
    size : float or (float, float), optional
        A size or a range of sizes in the meters' own unit, in place of `strength`.
    share : float, optional
        For scaling: the change as a share of the reading, in place of `strength`.
    redraw : bool, optional
        For a bias: size and sign are drawn anew at each sample.
    plus : list of Attack, optional
        Further attacks, timed from this one's onset.
    name : str, optional
        What tables call it.
    knowledge : {"exact", "dc", "probes"}, optional
        On an AC plant, an attacker who knows only "dc" keeps the DC equations. With "probes", a
        mimic also estimates an active defence's secret.
    model_error : float, optional
        On an AC plant: the attacker's data on each line is off by up to this share.

    Attributes
    ----------
    deviations : float
        The strength as a number.
    label, strength_label : str
        What tables call the attack, and its strength.

    Examples
    --------
    >>> attack = hubsec.Attack(kind="bias", meters=["hub.heat_demand"], onset_s=60, duration_s=30)
    >>> int(hubsec.simulate("single-hub", attack, hours=0.05).labels.sum())
    30
    """

    kind: Kind
    strength: Annotated[str | float, PlainValidator(_strength)] = "strong"
    meters: tuple[Name, ...] = ()
    carrier: Name | None = None
    count: Annotated[int | str, PlainValidator(_count)] | None = None
    onset_s: NonNegative = 0.0
    duration_s: Positive | None = None
    ramp_s: Positive | None = None
    sign: Literal[1, -1] | None = None
    size: Annotated[tuple[NonNegative, NonNegative], BeforeValidator(_range)] | None = None
    share: Number | None = None
    redraw: Flag = False
    plus: tuple["Attack", ...] = ()
    name: Name | None = None
    knowledge: Literal["exact", "dc", "probes"] = "exact"
    model_error: Annotated[NonNegative, Field(le=0.9)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.share is not None and self.kind != "scaling":
            raise ValueError(f"share applies to scaling, not to {self.kind}")
        if self.size and self.kind in ("freeze", "replay", "dropout"):
            raise ValueError(f"size does not apply to {self.kind}")
        if self.size and self.size[0] > self.size[1]:
            raise ValueError("size must list its lower end first")
        if (self.knowledge == "dc" or self.model_error) and not self.kind.startswith(CONSISTENT):
            raise ValueError(
                f"{self.kind} uses no model, so knowledge and model_error do not apply"
            )
        if self.knowledge == "probes" and self.kind != MIMIC:
            raise ValueError(f'knowledge "probes" applies to mimic, not to {self.kind}')
        if self.redraw and self.kind != "bias":
            raise ValueError(f"redraw applies to bias, not to {self.kind}")
        return self

    @property
    def deviations(self) -> float:
        return STRENGTHS[self.strength] if isinstance(self.strength, str) else self.strength

    @property
    def label(self) -> str:
        own: str = self.kind
        if self.knowledge == "dc":
            own += "-dc"
        if self.model_error:
            own += "-imperfect"
        if self.knowledge == "probes":
            own += "-informed"
        return self.name or "+".join([own, *(each.label for each in self.plus)])

    @property
    def strength_label(self) -> str:
        if self.share is not None:
            return f"{self.share:+.0%}"
        if self.size:
            return "-".join(f"{end:g}" for end in dict.fromkeys(self.size))
        return self.strength if isinstance(self.strength, str) else f"{self.strength:g}"


def at_each_strength(name: str) -> list[Attack]:
    """A kind of attack, or one of the `VARIANTS`: weak, medium and strong."""
    keys = VARIANTS.get(name, {"kind": name})
    return [Attack.parse(keys | {"strength": strength}) for strength in STRENGTHS]
