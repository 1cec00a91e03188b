"""Files in the shapes that historians, loggers and utilities export."""

import gzip
import io
import itertools
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from export_forms import LABELS, QUALITIES, TIMES, Form, readings
from hypothesis import given, settings
from hypothesis import strategies as st

import hubsec
from hubsec.formats.tables import sources
from hubsec.monitoring.labels import labels_from_file

A, B, C = readings(96).to_numpy().T
HOUR, QUARTER = pd.Timedelta(hours=1), pd.Timedelta(minutes=15)
_FOLDERS = itertools.count()


def comma(value):
    return f"{value:,.2f}".translate({44: ".", 46: ","})


def but(values, row):
    return np.where(np.arange(len(values)) == row, np.nan, values)


def assert_form_reads_back(form, folder, rows):
    frame, labels = readings(rows), (np.arange(rows) >= rows - 6) * 1
    frame.iloc[[3, -4], 1] = frame.iloc[7, 0] = np.nan
    table = hubsec.read_table(form.write(frame, folder, labels))
    found = table.stream.to_frame()
    assert set(found) == set(frame)
    assert found.index.tz_localize(None).tolist() == frame.index.tolist()
    np.testing.assert_allclose(found[list(frame)], frame)
    np.testing.assert_array_equal(table.labels, labels if form.label else None)


CHOICES = {
    "time": list(TIMES),
    "jitter": [False, True],
    "bad": ["", "-9999", "I/O Timeout", *QUALITIES],
    "tag": ["Tag", "path", "Data Source"],
    "label": [None, *LABELS],
    "comma": [False, True],
    "split": [None, "sections", "time", "channel"],
    "packing": [None, "gzip", "zip"],
}
EXTRAS = ["title", "units", "unit row", "row number", "id", "total"]


@settings(max_examples=150)
@given(
    form=st.builds(
        Form,
        layout=st.sampled_from(["wide", "long", "paired"]),
        extras=st.frozensets(st.sampled_from(EXTRAS)),
        **{key: st.sampled_from(values) for key, values in CHOICES.items()},
    ),
    rows=st.sampled_from([24, 60]),
)
def test_any_mix_of_forms_is_read_right_or_refused(tmp_path, form, rows):
    try:
        assert_form_reads_back(form, tmp_path / str(next(_FOLDERS)), rows)
    except hubsec.InputError as error:
        assert form.layout == "paired" or form.split == "sections", error


@pytest.mark.parametrize("layout", ["wide", "long", "paired"])
def test_no_form_is_refused_by_itself(tmp_path, layout):
    changes = [{key: value} for key, values in CHOICES.items() for value in values[1:]]
    for k, change in enumerate([*changes, *({"extras": {extra}} for extra in EXTRAS)]):
        if layout != "paired" or change.get("time") not in ("hhmm", "doy"):
            assert_form_reads_back(Form(layout, **change), tmp_path / str(k), 40)


# For each shape: the lines above the data, the lines of one time, the step, and the channels.
SHAPES = {
    "start and end, a column of dashes": (
        "Datum von;Datum bis;Biomasse [MWh];Kernenergie [MWh]",
        lambda t, a, b, c, k: [f"{t:%d.%m.%Y %H:%M};{t + QUARTER:%d.%m.%Y %H:%M};{comma(c)};-"],
        "15min",
        {"Biomasse [MWh]": C, "Kernenergie [MWh]": C * np.nan},
    ),
    "a range with its zone, in a long table": (
        "MTU,Area,Production Type,Generation (MW)",
        lambda t, a, b, c, k: [
            f"{t:%d.%m.%Y %H:%M} - {t + QUARTER:%d.%m.%Y %H:%M} (CET/CEST),DE,{name},{value}"
            for name, value in (("Biomass", a), ("Solar", "n/e" if k == 3 else c))
        ],
        "15min",
        {"Biomass": A, "Solar": but(C, 3)},
    ),
    "a range of clock times": (
        "Datum;Zeit;Verbrauch",
        lambda t, a, b, c, k: [f"{t:%d.%m.%Y};{t:%H:%M}-{t + QUARTER:%H:%M};{comma(b)}"],
        "15min",
        {"Verbrauch": B},
    ),
    "thousands marked by points": (
        "Datum;Wind",
        lambda t, a, b, c, k: [f"{t:%d.%m.%Y %H:%M};{comma(round(c - 50))[:-3]}"],
        "15min",
        {"Wind": (C - 50).round()},
    ),
    "dates in the title, and identifiers": (
        "Reading Start,5/13/2024 00:00\nReading End,5/13/2024 23:45\nTotal Usage,384.2\n"
        "Meter Number,Date,Start Time,Duration,Consumption",
        lambda t, a, b, c, k: [f"0612,{t:%m/%d/%Y},{t:%I:%M %p},15,{b}"],
        "15min",
        {"Consumption": B},
    ),
    "a serial number under any name": (
        "Mittauspiste;Fra dato;Til dato;Määrä",
        lambda t, a, b, c, k: [f"643000000000000001;{t};{t + HOUR};{comma(b)}"],
        "h",
        {"Määrä": B},
    ),
    "a later date of revision": (
        "ESIID,USAGE_DATE,REVISION_DATE,START_TIME,END_TIME,KWH,DIRECTION",
        lambda t, a, b, c, k: [
            f"'1044372000,{t:%m/%d/%Y},05/15/2024 07:31:02,{t:%H:%M},{t + HOUR:%H:%M},{value},{way}"
            for way, value in (("In", a), ("Out", b))
        ],
        "h",
        {"In": A, "Out": B},
    ),
    "columns that describe the tag": (
        "Time Stamp,Time Zone,Name,PTID,LOAD_TYPE,Load",
        lambda t, a, b, c, k: [f"{t},EDT,WEST,61752,0,{a}", f"{t},EDT,NORTH,61755,0,{c}"],
        "5min",
        {"WEST": A, "NORTH": C},
    ),
    "numbered tags, with a value column for each type": (
        "tagid,intvalue,floatvalue,dataintegrity,t_stamp",
        lambda t, a, b, c, k: [
            f"1,,{a},192,{t.value // 10**6 + k % 7 * 13}",
            f"2,{c:.0f},,{192 * (k != 3)},{t.value // 10**6 + 200}",
        ],
        "min",
        {"1": A, "2": but(C.round(), 3)},
    ),
    "two numbered tag columns": (
        "building_id,meter,timestamp,reading",
        lambda t, a, b, c, k: [f"7,0,{t},{a}", f"7,1,{t},{b}", f"8,0,{t},{c}"],
        "h",
        {"0 7": A, "1 7": B, "0 8": C},
    ),
    "annotated headers": (
        "#group,false,false,true,false,false,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string\n"
        "#default,mean,,,,,\n,result,table,_start,_time,_value,_field",
        lambda t, a, b, c, k: [
            f",,{table},2024-05-13T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},{value},{name}"
            for table, name, value in ((0, "flow", a), (1, "head", b))
        ],
        "min",
        {"flow": A, "head": B},
    ),
    "a logger's four header rows": (
        "TOA5,Site,CR1000,1\nTIMESTAMP,RECORD,flow,head\nTS,RN,l/s,bar\n,,Avg,Avg",
        lambda t, a, b, c, k: [f"{t},{k},{a},{'NAN' if k == 3 else b}"],
        "min",
        {"flow": A, "head": but(B, 3)},
    ),
    "validity, a copy of the time and the logger's own marks": (
        "VarName;TimeString;VarValue;Validity;Time_ms",
        lambda t, a, b, c, k: [
            f"{name};{t:%d.%m.%Y %H:%M:%S};{comma(value)};{valid};{45425e6 + k * 694:.0f}"
            for name, value, valid in [("flow", a, int(k != 3)), ("head", b, 1)]
            + [("$RT_OFF$", 0, 2)] * (k == 95)
        ],
        "min",
        {"flow": but(A, 3), "head": B},
    ),
    "compact dates, hours from 1 and padded codes": (
        "# STN,YYYYMMDD,   HH,QN_9,    T",
        lambda t, a, b, c, k: [f"  260,{t:%Y%m%d},{t.hour + 1:5},3,{-999 if k == 3 else b:6}"],
        "h",
        {"T": but(B, 3)},
    ),
    "hours under any name": (
        "Meter,Usage Date,Usage Hour,kWh",
        lambda t, a, b, c, k: [f"1234,{t:%m/%d/%Y},{t.hour},{a}"],
        "h",
        {"kWh": A},
    ),
    "a clock with points": (
        "Date;Time;CO",
        lambda t, a, b, c, k: [f"{t:%d/%m/%Y};{t:%H.%M.%S};{comma(b)}"],
        "h",
        {"CO": B},
    ),
    "a day of the year in the date": (
        "time,x",
        lambda t, a, b, c, k: [f"{t:%Y-%j %H:%M},{b}"],
        "h",
        {"x": B},
    ),
    "hours as ranges, and a total for each day": (
        "Date,Hours,price",
        lambda t, a, b, c, k: (
            [f"{t:%d-%m-%Y},{t:%H} - {t + HOUR:%H},{b}"]
            + [f"{t:%d-%m-%Y},,{B[k - 23 : k + 1].sum():.2f}"] * (t.hour == 23)
        ),
        "h",
        {"price": B},
    ),
    "a total in place of the hour": (
        "Date,Hour,kWh",
        lambda t, a, b, c, k: (
            [f"{t:%Y-%m-%d},{t.hour + 1},{b}"] + [f"{t:%Y-%m-%d},Total,96"] * (t.hour == 23)
        ),
        "h",
        {"kWh": B},
    ),
    "node names with semicolons, and status codes": (
        "NodeId,SourceTimestamp,Value,StatusCode",
        lambda t, a, b, c, k: [
            f"ns=2;s=T,{t}.01,{a} deg F,{2**31 * (k == 3):#010x}",
            f"ns=2;s=P,{t}.04,{b} bar,0x00000000",
        ],
        "min",
        {"ns=2;s=T": but(A, 3), "ns=2;s=P": B},
    ),
    "one meter after another": (
        "meter,time,kWh",
        lambda t, a, b, c, k: [f"old,{t},{a}" if k < 48 else f"new,{t},{c}"],
        "h",
        {"old": [*A[:48], *[np.nan] * 48], "new": [*[np.nan] * 48, *C[48:]]},
    ),
    "a name that repeats": (
        "time,x,x",
        lambda t, a, b, c, k: [f"{t},{a},{b}"],
        "h",
        {"x": A, "x (2)": B},
    ),
    "meters that are named like codes and labels": (
        "time,Air quality,Pump status,Target,Temperature anomaly",
        lambda t, a, b, c, k: [f"{t},{a},{k // 48},{c},{b}"],
        "h",
        {
            "Air quality": A,
            "Pump status": np.arange(96) // 48,
            "Target": C,
            "Temperature anomaly": B,
        },
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_exports_of_known_shapes(read, shape):
    head, lines, step, channels = SHAPES[shape]
    time = pd.date_range("2024-05-13", periods=96, freq=step)
    rows = [line for row in zip(time, A, B, C, range(96), strict=True) for line in lines(*row)]
    stream = read("\n".join([head, *rows])).stream
    assert stream.channels == tuple(channels)
    assert stream.time.tz_localize(None).tolist() == time.tolist()
    np.testing.assert_allclose(stream.values, np.column_stack(list(channels.values())))


def series(values, name="x", **others):
    time = pd.date_range("2024-05-13", periods=len(values), freq="h", name="time")
    return pd.DataFrame({name: values, **others}, time).to_csv()


@pytest.mark.parametrize(
    ("stamp", "zone", "utc"),
    [
        ("13-May-24 10:00:00 AM AEST", None, "00:00"),
        ("Mon May 13 10:00:00 CDT 2024", None, "15:00"),
        ("Mon May 13 2024 10:00:00 GMT+0200 (Central European Summer Time)", None, "08:00"),
        ("2024-05-13 10:00 CST", "Asia/Shanghai", "02:00"),
        ("2024-05-13 10:00 IST", "Asia/Kolkata", "04:30"),
    ],
)
def test_zone_abbreviations(read, stamp, zone, utc):
    assert read(f"time,x\n{stamp},1\n", tz=zone).stream.time[0] == pd.Timestamp(
        f"2024-05-13 {utc}Z"
    )


def test_only_an_empty_row_may_stand_in_the_hour_that_the_clocks_skip(read):
    text = "time,x\n2024-03-31 01:00,1\n2024-03-31 02:00,{}\n2024-03-31 03:00,3\n"
    stream = read(text.format(""), tz="Europe/Berlin").stream
    assert (stream.step_s, stream.values[:, 0].tolist()) == (3600, [1, 3])
    with pytest.raises(hubsec.InputError, match="does not exist in Europe/Berlin"):
        read(text.format(2), tz="Europe/Berlin")


@pytest.mark.parametrize("code", [-9999, -999.9, 9999, 32767, -3.4e38])
def test_sentinels_are_missing_unless_they_are_wanted(read, code):
    text = series(np.nan_to_num(but(A, 5), nan=code))
    np.testing.assert_array_equal(read(text).stream.values[:, 0], but(A, 5))
    assert "marks a missing value in 1 cell of x" in read(text).notes[0]
    assert read(text, missing="none").stream.values[5, 0] == code


@pytest.mark.parametrize("first", [-10_050, -1050, -150, 950, 9950])
def test_a_meter_that_passes_through_a_sentinel_keeps_it(read, first):
    values = np.arange(first, first + 100.0)
    np.testing.assert_array_equal(read(series(values)).stream.values[:, 0], values)


def test_other_codes_are_pointed_out_and_can_be_named(read):
    odd = np.arange(96) % 30 == 5
    text = series(np.where(odd, -200, A))
    assert "set --missing -200" in read(text).notes[0]
    assert (np.isnan(read(text, missing=[-200]).stream.values[:, 0]) == odd).all()
    text = series(A, x_QC=odd * 2, y=B)
    assert 'set --missing "x_QC=2"' in " ".join(read(text).notes)
    found = read(text, missing="x_QC=2").stream.values
    assert (np.isnan(found) == np.column_stack([odd, odd & False])).all()


@pytest.mark.parametrize("options", [{"attack_value": 0}, {"normal_value": "1"}])
def test_the_labels_polarity_can_be_stated(read, options):
    table = read(series(A[:4], healthy=[1, 1, 0, 1]), label_column="healthy", **options)
    assert (table.stream.channels, table.labels.tolist()) == (("x",), [0, 0, 1, 0])


def test_the_words_normal_and_attack_make_a_label_under_any_name(read):
    assert read(series(A[:3], Status=["Normal", "Attack", "Normal"])).labels.tolist() == [0, 1, 0]


def test_a_label_that_arrives_as_a_tag_or_in_a_frame_is_no_channel(read):
    frame = readings(200).assign(EVENT=0, attack_P1=0)
    long = frame.rename_axis("time").reset_index().melt("time", var_name="tag")
    assert read(long.to_csv(index=False)).stream.channels == ("FT101", "PT102", "JT103")
    assert len(hubsec.make_detector(false_alarms="1/min").fit(frame).model.channels) == 3


@pytest.mark.parametrize(
    "listing",
    [
        "Attack,Start date,Start time,End date,End time\n1,2024-05-13,10:00,2024-05-13,10:09",
        "No,Start Time,End Time\n1,13/05/2024 10:00:00,10:09:00",
        "End,Start\n2024-05-13 10:09,2024-05-13 10:00",
        "Reported,From,To\n2024-06-01 08:00,2024-05-13 10:00,2024-05-13 10:09",
        "start,duration_min\n2024-05-13 10:00,10",
        "start,end,label\n2024-05-13 09:45,2024-05-13 09:59,0\n2024-05-13 10:00,2024-05-13 10:09,1",
    ],
)
def test_lists_of_attacks_are_read_by_their_headers(tmp_path, listing):
    (path := tmp_path / "attacks.csv").write_text(listing)
    labels = labels_from_file(path, readings(60).index)
    assert np.flatnonzero(labels).tolist() == list(range(15, 25))


def test_meters_that_nothing_tells_apart_are_refused(read):
    text = series(A) + series(B).partition("\n")[2]
    with pytest.raises(hubsec.InputError, match=r"lines 2 and 98 have the same time.*--tag-column"):
        read(text)


NEM12 = [
    "100,NEM12,202405150900,AAA,BBB",
    "200,NMI0000001,E1B1,1,E1,N1,M1,kWh,30,",
    "300,20240513," + ",".join(map(str, A[:48])) + ",A,,,20240514010000,",
    "300,20240514," + ",".join(map(str, A[48:])) + ",V,,,20240515010000,",
    "400,1,47,A,,",
    "400,48,48,N,,",
    "200,NMI0000001,E1B1,2,B1,N1,M1,kWh,30,",
    "300,20240514," + ",".join(map(str, B[48:])) + ",A,,,20240515010000,",
    "900",
]


def test_nem12(read):
    stream = read("\n".join(NEM12)).stream
    assert stream.channels == ("E1", "B1")
    assert stream.time.tolist() == pd.date_range("2024-05-13", periods=96, freq="30min").tolist()
    np.testing.assert_array_equal(stream.values.T, [but(A, 95), [np.nan] * 48 + [*B[48:]]])
    assert str(read("\n".join(NEM12), tz="Australia/Perth").stream.time[0].time()) == "22:00:00"
    with pytest.raises(hubsec.InputError, match="line 3: this day does not have 48 values"):
        read("\n".join(NEM12).replace(f"{A[5]},", "", 1))


def test_a_folder_is_joined_by_time_and_by_meter(tmp_path, cli):
    (tmp_path / "notes.txt").write_text("Exported for the audit.\n")
    for meter, values in (("north", A), ("south", B)):
        header, *lines = series(values, "kWh").splitlines(keepends=True)
        (tmp_path / f"{meter}_2024-05-13.csv").write_text("".join([header, *lines[:50]]))
        (tmp_path / f"{meter}_2024-05-15.csv").write_text("".join([header, *lines[48:]]))
    table = hubsec.read_table(tmp_path)
    assert table.stream.channels == ("north kWh", "south kWh")
    np.testing.assert_array_equal(table.stream.values.T, [A, B])
    assert "notes.txt" in table.notes[0]
    files = sorted(tmp_path.glob("north*"))
    assert cli("inspect", *files, "--json").json["rows"] == 96
    model = tmp_path / "m.hubsec"
    assert cli("train", "--data", *files, "--out", model, "--json").json["channels"] == ["kWh"]
    cli("detect", model, tmp_path, "--out", tmp_path / "a.csv").refused("among the readings")


def test_packed_files_share_one_size_limit(read, monkeypatch):
    packed = gzip.compress(series(A).encode())
    with zipfile.ZipFile(both := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv.gz", packed)
        archive.writestr("b.csv.gz", packed)
    monkeypatch.setattr(sources, "MOST_UNPACKED_BYTES", len(series(A)) * 3 // 2)
    assert len(read(packed).stream) == 96
    with pytest.raises(hubsec.InputError, match="unpacks to more than the limit"):
        read(both.getvalue())
    with pytest.raises(hubsec.InputError, match=r"meters\.csv: is damaged"):
        read(packed[:-20])


def test_memory_follows_the_values_and_not_stamps_times_tags(read):
    tags, scans = np.tile(np.arange(1000), 10), np.repeat(np.arange(10), 1000)
    time = pd.to_datetime(1_715_558_400_000 + scans * 60_000 + tags * 50, unit="ms")
    text = pd.DataFrame({"tag": [f"m{k}" for k in tags], "time": time, "value": tags + 0.5})
    text = text.to_csv(index=False)
    tracemalloc.start()
    stream = read(text).stream
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(stream.values, np.tile(np.arange(1000) + 0.5, (10, 1)))
    assert peak < len(time) * 1000 * 8 / 4


@pytest.mark.filterwarnings("ignore::hubsec.HubsecWarning")
def test_control_characters_in_names_reach_no_file(tmp_path):
    frame = readings(1500).rename(columns={"FT101": "FT\x1b[2J\x07\u202e"})
    frame.iloc[1300:, 0] += 6
    frame[1000:].to_csv(path := tmp_path / "today.csv")
    written = [tmp_path / name for name in ("alarms.csv", "incidents.csv", "page.html")]
    detector = hubsec.train(data=frame[:1000])
    found = hubsec.detect(detector, path, out=written[0], incidents=written[1])
    hubsec.write_timeline(found, written[2], "\x1b[2J")
    for text in (each.read_text() for each in written):
        assert r"FT\x1b[2J\x07\u202e" in text
        assert not set(text) & set("\x1b\x07\u202e")


@pytest.mark.filterwarnings("ignore::hubsec.HubsecWarning")
@pytest.mark.parametrize(
    ("name", "channels"), [("honda/heating_P.csv.gz", 3), ("nab/machine_temperature.csv", 1)]
)
def test_public_files_train_as_they_are(data, name, channels):
    assert len(hubsec.train(data=data / name).model.channels) == channels
