"""The commands dataset and score."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hubsec.cli import options
from hubsec.cli.studying import RESULT_COLUMNS
from hubsec.cli.terminal import say, say_json, say_table


def dataset(
    env: Annotated[str, Argument(metavar="ENV", help="An environment file, or a case.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    attacks: Annotated[
        str | None, Option(metavar="A,B", help="The kinds to test; the environment's by default.")
    ] = None,
    strengths: Annotated[str | None, Option(metavar="A,B", help="Test only these.")] = None,
    trials: Annotated[int, Option(min=1, help="Test episodes of each attack.")] = 20,
    clean_days: Annotated[
        float, Option(help="Attack-free test days, on which false alarms are counted.")
    ] = 2.0,
    train_episodes: Annotated[int, Option(min=1, help="Attacked episodes to train on.")] = 120,
    train_days: Annotated[float, Option(help="Attack-free days to train on.")] = 1.0,
    validation_episodes: Annotated[
        int, Option(min=1, help="Attacked episodes to validate on.")
    ] = 36,
    validation_days: Annotated[
        float, Option(help="Attack-free days on which the threshold is set.")
    ] = 3.0,
    physics: options.PowerFlowModel = None,
    calibration_days: Annotated[
        float | None, Option(help="An imperfect plant's days of history, in place of ENV's.")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Write training, validation and test sets in Parquet, to train a detector elsewhere."""
    import pandas as pd

    from hubsec.evaluation.datasets.manifest import CARD, SPLITS
    from hubsec.evaluation.datasets.write import write_dataset

    manifest = write_dataset(
        env,
        out,
        options.listed(attacks),
        strengths=options.listed(strengths),
        trials=trials,
        clean_days=clean_days,
        train_episodes=train_episodes,
        train_days=train_days,
        validation_episodes=validation_episodes,
        validation_days=validation_days,
        seed=seed,
        physics=physics,
        calibration_days=calibration_days,
    )
    if json:
        say_json(manifest | {"out": out})
        return
    splits = pd.DataFrame([manifest[name] for name in SPLITS], SPLITS)
    splits["attacks"] = splits["attacks"].map(len)
    say_table(splits[["attacks", "episodes", "clean_days", "rows", "attacked_rows"]], "split")
    megabytes = sum(each["bytes"] for each in manifest["files"].values()) / 1e6
    say(f"\nWrote {megabytes:,.1f} MB to {out}. Begin with {out / CARD}")


def score(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder from hubsec dataset.")],
    alarms: Annotated[
        list[Path],
        Argument(
            metavar="ALARMS_FILE...",
            help="Parquet or CSV with episode, row, and alarm or score; optionally suspect.",
        ),
    ],
    threshold: Annotated[
        float | None, Option(help="For scores: your own, in place of one set on validation.")
    ] = None,
    false_alarms: options.FalseAlarms = None,
    split: Annotated[str, Option(metavar="test|validation", help="The set to score.")] = "test",
    name: Annotated[str | None, Option(help="What the tables call the detector.")] = None,
    out: Annotated[Path | None, Option(help="A folder for the tables.")] = None,
    json: options.Json = False,
) -> None:
    """Score your own alarms on a data set, by the metrics of evaluate."""
    from hubsec.evaluation.datasets.score import score_dataset
    from hubsec.formats.tables.writer import write_tables

    tables = ("results", "survival", "tradeoff")
    if out:
        for table in tables:
            options.output(out / f"{table}.csv", *alarms)
    found = score_dataset(
        folder, alarms, threshold=threshold, false_alarms=false_alarms, split=split, name=name
    )
    if out:
        write_tables(out, {table: getattr(found, table) for table in tables})
    if json:
        say_json(found.summary())
        return
    basis = "The alarm flags"
    if found.threshold is not None:
        basis = f"Scores above {found.threshold:.6g}"
    say(f"{basis}, on the {found.split} set of data set {found.dataset}:")
    say_table(found.results[[*RESULT_COLUMNS, "located"]])
