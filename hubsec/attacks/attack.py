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
    """False data on some meters for some time (Eq. 26 of Alnowibet et al. 2021).

    `meters` (in which * stands for any text) and `carrier` say which meters may be hit, and
    `count` how many: by default all that `meters` names, or else one to three at random.
    `strength` is in noise deviations. `size`, a number or a range in the meters' own unit,
    replaces it, as does `share` of the reading for scaling. With `redraw`, size and sign are
    drawn anew at each sample. `plus` adds further attacks, timed from this one's onset.

    On an AC plant, the kinds that keep the equations keep those of AC power flow, unless the
    attacker's `knowledge` is "dc", or each line's data is off by up to the share `model_error`.
    "mimic" imitates a step in demand with the true plant's answer to it, or a drift if it has a
    `ramp_s`. With the `knowledge` "probes", it also estimates an active defence's secret.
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
        own = self.kind + "-dc" * (self.knowledge == "dc") + "-imperfect" * bool(self.model_error)
        own += "-informed" if self.knowledge == "probes" else ""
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
