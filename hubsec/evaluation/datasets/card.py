"""The data card: what a data set holds, and how to use it fairly."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from hubsec.detectors.calibration import ENOUGH_ALARMS, describe
from hubsec.evaluation.datasets.manifest import SPLITS, Manifest
from hubsec.evaluation.datasets.tables import RESIDUAL_STEPS
from hubsec.support import printable

_PLANTS = {
    "ideal": "The plant is ideal: it follows the case's equations and its schedule exactly.",
    "random walk": "The plant is a DC grid whose bus angles take a random walk.",
    "imperfect": "The plant and its meters differ from the case, in ways that the seed drew. The "
    "three splits lie on different days of that one plant.",
}
# By the kind of residual model.
_KALMAN = "They come from a Kalman filter that knows the case and its schedule."
_RESIDUALS = {
    "physics": "They come from the case's equations, fitted to an attack-free history. Block 0 "
    "sets each meter against its own last readings, and reacts at once. Block 1 sets it against "
    "the equations, and lasts.",
    "grid": "They come from an AC state estimate in each row. Any blocks after block 0 come "
    "from the equations beyond the grid, and hold 0 for meters that those do not cover.",
}


def data_card(manifest: Manifest, meters: pd.DataFrame) -> str:
    """The card as Markdown. `meters` is the network's table of them."""
    sections = (
        _summary(manifest),
        _attacks(manifest),
        _meters(manifest, meters),
        _files(manifest),
        _fair_use(manifest),
        _scoring(manifest),
    )
    return "\n\n".join(sections) + "\n"


def _text(value: object) -> str:
    """A user's name as Markdown that shows just that name."""
    return re.sub(r"([\\`*_{}\[\]<>()#!|&~$@:])", r"\\\1", " ".join(printable(str(value)).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _summary(manifest: Manifest) -> str:
    rows = []
    for name in SPLITS:
        split = manifest.split(name)
        attacked = split.trials * len(split.attacks)
        counts = (f"{attacked:,}", f"{split.episodes - attacked:,}", f"{split.clean_days:g}")
        rows.append((name, *counts, f"{split.rows:,}", f"{split.attacked_rows / split.rows:.1%}"))
    header = ("Split", "Attacked episodes", "Attack-free episodes", "Attack-free days", "Rows")
    return f"""\
# False data injection on {_text(manifest.environment)}

Simulated readings of {manifest.meters:,} meters in the case {_text(manifest.case)}, one row every \
{manifest.sample_s:g} s, under {manifest.physics.upper()} power flow. \
{_PLANTS[manifest.plant]} The labels come from the simulator. No row was measured on a real \
plant, so a result here does not show how a detector does on one.

This is data set {manifest.id}, written by hubsec {manifest.hubsec_version} with seed \
{manifest.seed}. `manifest.json` has these figures, and each file's checksum.

{_table((*header, "Rows under attack"), rows)}

An episode is one unbroken run of the plant. An attack begins at a random row, from row \
{manifest.warm_up_rows} on. The splits share no random draws."""


def _attacks(manifest: Manifest) -> str:
    strengths: dict[str, dict[str, None]] = {}
    counts: dict[str, dict[str, int]] = {}
    for name in SPLITS:
        split = manifest.split(name)
        for each in split.attacks:
            strengths.setdefault(each.attack, {})[each.strength] = None
            counts.setdefault(each.attack, dict.fromkeys(SPLITS, 0))[name] += split.trials
    rows = [(attack, ", ".join(strengths[attack]), *counts[attack].values()) for attack in counts]
    return f"""\
## Attacks

The number of episodes of each attack. Weak, medium and strong are 1, 3 and 10 deviations of a \
meter's noise. For freeze and replay they are 1, 3 and 10 meters, and for dropout 10%, 30% and all \
of the readings. Any other strength is as the environment sets it.

{_table(("Attack", "Strengths", "Train", "Validation", "Test"), rows)}"""


def _meters(manifest: Manifest, meters: pd.DataFrame) -> str:
    groups = meters.groupby(["carrier", "kind", "unit"], sort=False).size()
    rows = [(*key, count) for key, count in groups.items()]
    history = ""
    if manifest.history_days:
        history = f" The history lasted {manifest.history_days:g} days, and is in no split."
    return f"""\
## Meters and residuals

{_table(("Carrier", "Kind", "Unit", "Meters"), rows)}

Readings are in single precision, and NaN where a meter gave none. The \
{manifest.residual_columns:,} residuals are in standard deviations, rounded to 1/{RESIDUAL_STEPS}. \
Each depends on its own row and earlier rows of its episode. \
{_RESIDUALS.get(manifest.residual_model, _KALMAN)}{history}"""


def _files(manifest: Manifest) -> str:
    megabytes = sum(each.bytes for each in manifest.files.values()) / 1e6
    return f"""\
## Files

The tables take {megabytes:,.1f} MB. A split's readings, residuals and labels have the same rows \
in the same order, each with its `episode` and its `row`, which counts from 0.

| File | Holds |
| --- | --- |
| `SPLIT/readings.parquet` | `time`, and each meter's reading |
| `SPLIT/residuals.parquet` | What hubsec's own detectors see of those readings |
| `SPLIT/labels.parquet` | `attacked`, and for each meter whether that reading is false |
| `SPLIT/episodes.parquet` | Each episode's `start` and `rows`, its `attack`, `kind`, `strength` \
and `onset_row`, and the falsified `meters`. The kind is "none" if it is attack-free |
| `test-labels/` | The test set's labels and attacks, which `test/` does not have |
| `network/meters.parquet` | Each meter's kind, carrier, unit, node, edge and nominal noise |
| `network/residual_columns.parquet` | The meter and the block of each residual |
| `network/nodes.parquet`, `network/edges.parquet` | The nominal case as a graph: buses, demands, \
units and stores, and what joins them |"""


def _fair_use(manifest: Manifest) -> str:
    return f"""\
## Fair use

- Train and tune on `train/`, `validation/` and `network/` only. Leave `test-labels/` to the scorer.
- Start afresh in each episode, and score a row from that row and earlier ones only. The scorer \
cannot check this.
- Treat all test episodes alike. Do not use an episode's name or length, or the row's number: \
the attack-free episodes have lengths of their own, and all the rest have an attack.
- Do not compare test episodes with each other. As in `hubsec evaluate`, all attacks of a trial \
falsify the same honest readings, so a difference would show them.
- Test rows from {manifest.follow_rows:,} after the onset on are filler, which keeps an episode's \
length from showing its onset. They are not scored.
- The seed gives the labels back to anyone with hubsec. For a blind test, hand out neither \
`test-labels/`, nor `manifest.json` and this card."""


def _scoring(manifest: Manifest) -> str:
    rate, days = manifest.false_alarms_per_day, manifest.validation.clean_days
    short = ""
    if rate * days < ENOUGH_ALARMS:
        short = f" Its {days:g} days are too few to confirm that, so the threshold is extrapolated."
    return f"""\
## Scoring

Write a Parquet or CSV file with `episode`, `row` and `score` for every row of the test set, and \
of the validation set's attack-free episodes. Higher scores are more suspicious. Then run:

    hubsec score THIS_FOLDER alarms.parquet

The threshold is set on the validation set, for a false-alarm budget of {describe(rate)}.{short} \
If you set your own, give `alarm` as 0 or 1 in place of `score`, for the test set alone. A column \
`suspect` may name the likeliest falsified meter.

The metrics are those of `hubsec evaluate`, on its trials with seed {manifest.seed}. An alarm from \
row {manifest.warm_up_rows} on but before the onset is a false positive, and one within \
{manifest.hit_rows} rows of the onset is a hit. An attack is followed for \
{manifest.follow_rows:,} rows. False alarms a day are counted on the test set's attack-free \
episodes."""
