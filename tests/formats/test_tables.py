import functools
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from export_forms import Form, readings
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import damaged

import hubsec
from hubsec.formats.files import writing
from hubsec.formats.tables import cells
from hubsec.formats.tables.writer import write_csv

TIME = pd.date_range("2024-02-10", periods=120, freq="h", name="time")
CLEAN = pd.DataFrame(
    {"Durchfluß": np.arange(120) * 37 % 101 * 25.25 - 300, "level": np.arange(120) * 13 % 17 / 4},
    TIME,
)


def assert_clean(table, expected=CLEAN):
    found = table.stream.to_frame()
    assert list(found) == list(expected)
    assert (found.index.tz_localize(None) == expected.index).all()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    style=st.sampled_from(
        [
            (",", ".", ""),
            (";", ",", ""),
            (";", ",", "."),
            ("\t", ".", ","),
            ("|", ".", ""),
            (";", ".", "'"),
            (",", ",", " "),
        ]
    ),
    dates=st.sampled_from(
        [
            *(
                "%Y-%m-%d %H:%M:%S",
                "%Y-%m-%dT%H:%MZ",
                "%d.%m.%Y %H:%M",
                "%d/%m/%y %H",
                "%m/%d/%Y %I:%M %p",
            ),
            *(
                "%d-%b-%y %H:%M:%S.%f",
                "%b %d, %Y %H:%M",
                "%Y%m%d%H%M",
                "%Y/%m/%d %H:%M",
                "%A, %d %B %Y %H:%M",
            ),
        ]
    ),
    extras=st.sets(
        st.sampled_from(
            ["title", "sep", "units", "blank", "footer", "trailing", "reversed", "split"]
        )
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_an_ordinary_file_reads_like_its_clean_twin(read, encoding, style, dates, extras, ending):
    separator, point, thousands = style
    split = "split" in extras and dates.endswith(" %H:%M")
    rows = [
        [*(time.strftime(dates).rsplit(" ", 1) if split else [time.strftime(dates)])]
        + [f"{value:,.2f}".translate({44: thousands, 46: point}) for value in values]
        for time, values in zip(TIME, CLEAN.to_numpy(), strict=True)
    ][:: -1 if "reversed" in extras else 1]
    lead = ["Date", "Time"] if split else ["Timestamp"]
    rows[50:50] = [[]] * ("blank" in extras)
    rows[:0] = [[*lead, *CLEAN]] + [[""] * len(lead) + ["m3/h", "m"]] * ("units" in extras)
    rows[:0] = [["Export of 1.3.2024"], ["Site", "North"], []] * ("title" in extras)
    rows += [[], ["Total", "12", "13"], ["End of report"]] * ("footer" in extras)
    lines = [
        separator.join(f'"{c}"' if separator in c else c for c in row)
        + separator * ("trailing" in extras)
        for row in rows
    ]
    assert_clean(
        read(ending.join([f"sep={separator}"] * ("sep" in extras) + lines).encode(encoding))
    )


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_epoch_times(read, unit):
    assert_clean(read(CLEAN.set_axis(TIME.as_unit(unit).asi8).to_csv(index_label="ts")))


def test_other_ways_to_write_the_time(read):
    serial = (TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_clean(read(CLEAN.set_axis(np.round(serial, 7)).to_csv(index_label="Date")))
    fields = pd.DataFrame(
        {"Year": TIME.year, "Month": TIME.month, "Day": TIME.day, "Period": TIME.hour + 1}, TIME
    )
    assert_clean(read(fields.join(CLEAN).to_csv(index=False)))
    assert_clean(
        read(
            pd.DataFrame({"date": TIME.date, "hour": TIME.hour}, TIME)
            .join(CLEAN)
            .to_csv(index=False)
        )
    )
    assert_clean(read(CLEAN.reset_index().to_csv()))  # with row numbers in front


def test_workbooks_and_parquet(read):
    assert_clean(read(CLEAN.to_parquet()))
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        pd.DataFrame({"about": ["this export"]}).to_excel(writer, sheet_name="notes")
        CLEAN.to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    assert_clean(read(book.getvalue()))


@pytest.mark.parametrize("by", ["time", "tag"])
def test_long_tables(read, by):
    long = (
        CLEAN.reset_index()
        .melt("time", var_name="tag")
        .assign(quality="Good")
        .sort_values(by, kind="stable")
    )
    assert_clean(read(long.to_csv(index=False)))


@pytest.mark.parametrize(
    "headers", [[f"{h:02}:00" for h in range(24)], [f"H{h}" for h in range(1, 25)]]
)
def test_one_row_per_day(read, headers):
    days = pd.DataFrame(CLEAN["level"].to_numpy().reshape(5, 24), TIME[::24].date, headers)
    assert_clean(
        read(days.assign(Total=1).to_csv(index_label="Date")),
        CLEAN[["level"]].set_axis(["value"], axis=1),
    )


def test_headers_over_several_rows(read):
    table = read(
        "time,Pump 1,,Pump 2,\n,flow,head,flow,head\n2024-01-01,1,2,3,4\n2024-01-02,5,6,7,8\n"
    )
    assert table.stream.channels == ("Pump 1 flow", "Pump 1 head", "Pump 2 flow", "Pump 2 head")


def test_words_labels_and_counters_are_understood_and_noted(read):
    frame = CLEAN.assign(
        pump=["ON", "off"] * 60, mode="auto", total=np.arange(120) * 2.5, ATT_FLAG=[0, 1, -999] * 40
    )
    frame["level"] = frame["level"].astype(object).where(np.arange(120) != 7, "I/O Timeout")
    table = read(frame.to_csv())
    summary = table.summary()
    assert list(summary["channels"]) == ["Durchfluß", "level", "pump", "total"]
    assert (summary["channels"]["pump"]["sum"], summary["channels"]["level"]["count"]) == (60, 119)
    np.testing.assert_array_equal(table.labels[:3], [0, 1, np.nan])
    for word in (
        "ATT_FLAG",
        "i/o timeout",
        "left out: mode",
        "on = 1",
        "counters, modelled by their rate: total",
    ):
        assert word in " ".join(summary["notes"])


@pytest.mark.parametrize("order", [1, -1])
def test_a_clock_change_with_and_without_the_zone(read, order):
    time = pd.date_range("2023-10-28 22:00", periods=24, freq="15min", tz="UTC").tz_convert(
        "Europe/Rome"
    )
    text = pd.DataFrame({"x": range(24)}, time.tz_localize(None))[::order].to_csv()
    stream = read(text, tz="Europe/Rome").stream
    assert (stream.time == time).all()
    assert stream.values[:, 0].tolist() == list(range(24))
    assert len(read(text).stream) == 24
    assert "--tz" in read(text).notes[-1]


@pytest.mark.parametrize(
    ("text", "message", "options", "last"),
    [
        (
            "t,x\n01/02/2024 00:00,1\n01/02/2024 01:00,2",
            "--date-order",
            {"date_order": "mdy"},
            ("2024-01-02 01:00", 2),
        ),
        (
            "t,x\n01/01/2024,1\n01/02/2024,2\n01/03/2024,3",
            "--date-order",
            {"date_order": "dmy"},
            ("2024-03-01", 3),
        ),
        (
            't,x\n2024-01-01,"1,234"\n2024-01-02,"2,500"',
            "line 2.*--decimal",
            {"decimal": "."},
            ("2024-01-02", 2500),
        ),
        ("n,x\n5,1\n9,2", "--time-column", {"time_column": "n"}, ("1970-01-01 00:00:09", 2)),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, text, message, options, last):
    with pytest.raises(hubsec.InputError, match=message):
        read(text)
    stream = read(text, **options).stream
    assert (stream.time[-1], stream.values[-1, 0]) == (pd.Timestamp(last[0]), last[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,x\n", "no rows of data"),
        (
            "t,x\n2024-01-01,1\n2024-13-45,2\n2024-01-03,3",
            'line 3: "2024-13-45" is not a valid date',
        ),
        ("t,x\n2024-01-01,1\n2024-01-02,1\nsoon,2\n2024-01-03,3", "line 4.*no readable time"),
        ("t;x\n2024-01-01;1,5\n2024-01-02;2.5", "line 3.*decimal mark"),
        ("t,x\n2024-01-01,1 kWh\n2024-01-02,2 kW", "mixes the units"),
        ("t,x\n2024-01-01,1,5\n2024-01-02,2,5", "column 3 has values but no name"),
        ("t,x\n2024-01-01," + "1" * 3_000_000, "line 2 is longer than"),
        ("t" + ",x" * 30_000 + "\n2024-01-01" + ",1" * 30_000, "above the limit of 20,000"),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_file_is_refused_with_the_place(read, text, message):
    with pytest.raises(hubsec.InputError, match=rf"meters\.csv: .*{message}"):
        read(text)


def test_a_workbook_that_unpacks_too_far_is_refused(read):
    with zipfile.ZipFile(bomb := io.BytesIO(), "w") as archive:
        archive.writestr("sheet.xml", "x")
        archive.filelist[0].file_size = 2**31
    with pytest.raises(hubsec.InputError, match="above the limit of 1,024 MiB"):
        read(bomb.getvalue())


def test_reading_in_many_blocks_changes_nothing(read, monkeypatch):
    frame = pd.DataFrame(
        {"x": np.arange(9000) % 7 / 4}, pd.date_range("2024-01-01", periods=9000, freq="5min")
    )
    monkeypatch.setattr(cells, "_BLOCK_CHARACTERS", 9000)
    assert_clean(
        read(frame.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y %H:%M") + "\nEnd\n"), frame
    )


@functools.cache  # a workbook holds the time at which it was written
def sample_bytes(kind):
    frame, book = CLEAN[:8], io.BytesIO()
    if kind == "xlsx":
        frame.to_excel(book)
    texts = {
        "csv": frame.to_csv(date_format="%d.%m.%Y %H:%M"),
        "long": frame.reset_index().melt("time").to_csv(index=False),
    }
    for layout in ("long", "paired"):
        form = Form(layout, "apart", True, "opc", label="EVENT", extras={"title", "units"})
        texts[f"historian {layout}"] = form.text(readings(8).assign(label=0))
    texts["nem12"] = "100,NEM12\n200,N1,E1,1,E1,N1,M1,kWh,720,\n300,20240513,1,2,V\n400,1,1,N\n900"
    if kind == "zip":
        with zipfile.ZipFile(book, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv.gz", gzip.compress(texts["csv"].encode()))
    return texts[kind].encode() if kind in texts else book.getvalue() or frame.to_parquet()


KINDS = ["csv", "long", "parquet", "xlsx", "historian long", "historian paired", "nem12", "zip"]


@settings(max_examples=400)
@given(data=st.data(), kind=st.sampled_from(KINDS))
def test_a_damaged_table_raises_only_our_errors(read, data, kind):
    original = sample_bytes(kind)
    try:
        assert read(data.draw(damaged(original))).summary()["rows"] > 0
    except hubsec.InputError as error:
        assert "meters.csv" in str(error)


@pytest.mark.parametrize(
    ("name", "zone", "rows", "channel", "count", "total"),
    [
        (
            "meter-exports/NetzNOE-Jahresverbrauch-2024.csv",
            "Europe/Vienna",
            35136,
            0,
            35136,
            2670.429,
        ),
        ("meter-exports/NetzNOE-Jahresverbrauch-2024.csv", None, 35136, 0, 35136, 2670.429),
        ("meter-exports/energycontrol_water.csv", None, 10, 0, 10, 4667.58),
        ("meter-exports/fluvius_elec.csv", "Europe/Brussels", 1924, 2, 547, 18.142),
        ("water-inflow/InflowData.xlsx", "Europe/Rome", 19679, 0, 18901, 155473.175),
        ("cambridge/b31_electricity_2018.csv", None, 8760, 0, 8760, 1474206.8),
        ("rts-gmlc/DAY_AHEAD_regional_Load.csv", None, 8784, 2, 8784, None),
    ],
)
def test_real_exports(data, cli, name, zone, rows, channel, count, total):
    found = cli("inspect", data / name, "--json", *(["--tz", zone] if zone else [])).json
    figures = list(found["channels"].values())[channel]
    assert (found["rows"], figures["count"]) == (rows, count)
    assert figures["sum"] == pytest.approx(total or pd.read_csv(data / name)["3"].sum())


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "kept.csv").write_text("old")
    with (
        pytest.raises(hubsec.InputError, match=r"kept\.csv: cannot be written: no space"),
        writing(path) as file,
    ):
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("kept.csv", "old")]


def test_a_negative_number_beside_none_or_text_is_written_as_a_number(tmp_path):
    frame = pd.DataFrame({"share": [None, -4.5, 1.0], "varied": ["-cmd", -2, "none"]}, dtype=object)
    write_csv(tmp_path / "mixed.csv", frame)
    assert (tmp_path / "mixed.csv").read_text() == "share,varied\n,'-cmd\n-4.5,-2\n1.0,none\n"
