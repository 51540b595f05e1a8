"""Logs in the forms that their owners have, each with the gaps and delays that it holds."""

import gzip
import io
import json
import shlex
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, single

import aoi_gym
from aoi_gym import InputError, load_scenario, save_scenario
from aoi_gym.logs import files
from aoi_gym.scenario import Discrete, Empirical, Exponential, Gamma, Replay
from baselines.experiments import watching

START = datetime(2027, 5, 17, 23, 59, 48, tzinfo=UTC)
BOTH = {"ash": (6, 0.07), "elm": (6, 0.07)}
MEAN = {"service_mean": 0.07}
PING = r"\[(?P<time>[\d.]+)\].* time=(?P<delay>[\d.]+ ms)"
CANDUMP = r"\((?P<time>[\d.]+)\) \S+ (?P<source>\w+)#"


def lines(row, header="", count=10):
    """Two sources that take turns every 3 seconds, across midnight."""
    moments = (START + timedelta(seconds=3 * k) for k in range(count))
    rows = (
        row.format(k=k, n=k % 2 + 5, s=("ash", "elm")[k % 2], t=t, e=t.timestamp())
        for k, t in enumerate(moments)
    )
    return "".join(line + "\n" for line in [header, *rows] if line)


def objects(indent=None):
    rows = [
        {"meta": {"node": row[:3], "rssi": [1, 2]}, "ts": row[3:], "delay_ms": 70}
        for row in lines("{s}{e}").split()
    ]
    return json.dumps(rows, indent=indent)


def parquet():
    frame = pl.read_csv(lines("{s},{t:%FT%T}Z", "sensor,time").encode(), try_parse_dates=True)
    frame = frame.select(
        "time", ids=pl.struct("sensor"), latency=timedelta(milliseconds=70), raw=pl.lit([1])
    )
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def fit(tmp_path):
    def run(data, **options):
        (tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
        return aoi_gym.fit(tmp_path / "log", **options)

    return run


def read(found):
    return {s.name: (round(s.mean_gap, 6), round(s.mean_delay, 6)) for s in found.sources}


INFLUX = "#group,false,false,true\n"
INFLUX += "#datatype,string,dateTime:RFC3339,string\n#default,_result,,\n,result,_time,probe"
FORMS = {
    "date and time": (lines("{t:%F},{t:%T},{s}", "Day,Hour,sensor"), MEAN, BOTH),
    "half a time named": (
        lines("{t:%F},{t:%T},{s}", "Date,Time,sensor"),
        MEAN | {"time": "Date"},
        BOTH,
    ),
    "halves apart": (lines("{t:%T},{s},{t:%F}", "a,sensor,b"), MEAN | {"time": "b+a"}, BOTH),
    "seconds and nanoseconds": (
        "t_sec,t_nsec\n7,50000000\n7,550000000\n8,50000000\n",
        MEAN,
        {"source": (0.5, 0.07)},
    ),
    "nested": (
        lines(
            '{{"device_ids": {{"device_id": "{s}", "eui": "{k}"}}, '
            '"at": "{t:%FT%TZ}", "up": {{"airtime": "0.07s"}}}}'
        ),
        {},
        BOTH,
    ),
    "array": (objects(), {}, BOTH),
    "indented array": (objects(1), {}, BOTH),
    "array in an object": ('{"count": 10, "rows": ' + objects(1) + "}", {}, BOTH),
    "parquet": (parquet(), {}, BOTH),
    "states": (
        lines("porch,{n},{e}", "entity,state,changed")
        .replace(",5,", ",on,")
        .replace(",6,", ",off,"),
        MEAN,
        {"source": (3, 0.07)},
    ),
    "year first": (lines("{t:%y/%m/%d %T},{s}", "time,sensor"), MEAN, BOTH),
    "header in a comment": (lines("{e} {k}.5 {s}", "# time x sensor"), MEAN, BOTH),
    "comments around the header": (
        lines("{e} {k}.5 {s}", "% recorded on the roof of the lab\n% time [s] x [m] sensor")
        + "% 77 rows lost\n",
        MEAN,
        BOTH,
    ),
    "a comment over a date and a clock": (
        lines("{s} {t:%F %T} {k}.5", "# sensor time x"),
        MEAN,
        BOTH,
    ),
    "a comment between tabs": (lines("{e}\t{k}.5\t{s}", "#fields\tts\tx\tnode"), MEAN, BOTH),
    "a column named #": (lines("{k} {e} {s}", "# time sensor"), MEAN, BOTH),
    "tabs that pad": (lines("{e}\t\t{s}\t\t70", "time\t\t\tsensor\tdelay_ms"), {}, BOTH),
    "tabs that pad the header alone": (lines("{e}\t{s}\t70", "t\t\tsensor\tdelay_ms"), {}, BOTH),
    "tabs around an empty cell": (lines("{e}\t\t{s}", "time\tnote\tsensor"), MEAN, BOTH),
    **{
        f"addresses like {form}": (
            lines("{e} " + form + " 0.{k}"),
            MEAN | {"time": 1},
            {form.format(n=n): (6, 0.07) for n in (5, 6)},
        )
        for form in ("10.0.0.{n}", "10.0.0.{n}:123", "00:11:22:33:44:0{n}", "2001:db8:10::{n}")
    },
    "wide, with text, dates and units": (
        lines("{e},roof,{t:%FT%T},{k} °C,on", "time,site,saved,ash,elm"),
        MEAN | {"wide": True, "time": "time"},
        {"ash": (3, 0.07), "elm": (3, 0.07)},
    ),
    "wide, with one name twice": (
        "time,ash,ash\n0,1,\n6,2,9\n12,NA,9\n",
        MEAN | {"wide": True},
        {"2": (6, 0.07), "3": (6, 0.07)},
    ),
    "wide": ("time,ash,elm\n0,1,\n6,2,9\n12,NA,9\n", MEAN | {"wide": True}, BOTH),
    "dash, and a source with no zone": (
        lines("{t:%FT%TZ},{s}", "time,sensor")
        + "2027-05-17-09:00:00,oak\n2027-05-17-09:00:04,oak\n",
        MEAN,
        BOTH | {"oak": (4, 0.07)},
    ),
    "sent and received": (lines("{s},{e},{e}7", "sensor,sent,received"), {}, BOTH),
    "received as dates": (
        lines("{s},{t:%F %T},{t:%F %T}.07", "sensor,a,b"),
        {"time": "a", "received": "b"},
        BOTH,
    ),
    "units in cells": (
        lines("{e},{s},70 ms", "time,sensor,latency").replace("70 ms", "0.07s", 3),
        {},
        BOTH,
    ),
    "times of day": (lines("{t:%T}.25,{s},70", "time,sensor,delay_ms"), {}, BOTH),
    "colon before milliseconds": (lines("{t:%F %T}:500,{s}", "time,sensor"), MEAN, BOTH),
    "ragged": (
        lines("{t:%FT%T}.000Z,3,190001,{n},255,8,aa,1f,07,bb,00,c3,4d,e0,aa,1f", count=8).replace(
            ",bb,00,c3,4d,e0,aa,1f", "", 3
        ),
        MEAN | {"source": 4},
        {"5": (6, 0.07), "6": (6, 0.07)},
    ),
    "spaces": (lines("{e}   {s} 70", "time node  delay_ms"), {}, BOTH),
    "spaces, no header": (
        lines("{t:%F %T}.5 {k} {n} 1.5"),
        MEAN | {"source": 4},
        {"5": (6, 0.07), "6": (6, 0.07)},
    ),
    "spaces within the time": (lines("{t:%F %T} {s}", "time node"), MEAN, BOTH),
    "one column with a space": (lines("{t:%d %b %Y %T}", "logged at"), MEAN, {"source": (3, 0.07)}),
    "row names": (lines('"{k}","{t:%F %T}","{s}"', '"date","sensor"'), MEAN, BOTH),
    "influx": (lines(",,{t:%FT%TZ},{s}", INFLUX) + "\n" + INFLUX + "\n", MEAN, BOTH),
    "ping": (
        lines("[{e}] 64 bytes from h: icmp_seq={k} time=70.0 ms", "PING h"),
        {"pattern": PING},
        {"source": (3, 0.07)},
    ),
    "candump": (lines("({e}) can0 {s}#00"), MEAN | {"pattern": CANDUMP}, BOTH),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form(fit, form):
    data, options, expected = FORMS[form]
    assert read(fit(data, **options)) == expected


def test_the_docs_give_these_patterns():
    assert all(
        pattern in (ROOT / "docs/logs.md").read_text(encoding="utf-8")
        for pattern in (PING, CANDUMP)
    )


def test_several_files_are_a_source_each_unless_a_column_says_otherwise(tmp_path, monkeypatch):
    paths = [tmp_path / "ash.csv", tmp_path / "elm.csv.gz"]
    paths[0].write_text("time,host\n0,gate\n6,gate\n")
    paths[1].write_bytes(gzip.compress(b"host,time\ngate,1\ngate,7\n"))
    assert read(aoi_gym.fit(paths, **MEAN)) == BOTH
    paths[0].write_text("time,host\n0,ash\n1,elm\n")
    paths[1].write_text("time,host\n6,ash\n7,elm\n")
    assert read(aoi_gym.fit(paths, **MEAN)) == BOTH
    monkeypatch.setattr(files, "MAX_BYTES", 30)
    with pytest.raises(InputError, match="MiB"):
        aoi_gym.fit(paths, **MEAN)


def test_the_size_limit_holds_for_parquet_as_text(fit, monkeypatch):
    pl.DataFrame({"time": ["1" * 50] * 100_000}).write_parquet(buffer := io.BytesIO())
    monkeypatch.setattr(files, "MAX_BYTES", 10**6)
    assert buffer.tell() < 10**6
    with pytest.raises(InputError, match="MiB"):
        fit(buffer.getvalue())


def test_the_repeated_hour_is_placed_by_order_or_named(fit):
    hours = [1, 2, 2, 3]
    text = "time\n" + "".join(f"2027-10-31 0{h}:{m}0\n" for h in hours for m in range(6))
    backwards = "time\n" + "".join(reversed(text.splitlines(True)[1:]))
    for data in (text, backwards):
        assert set(
            fit(data, timezone="Europe/Berlin", **MEAN).scenario.sources[0].arrivals.samples
        ) == {600}
    assert "repeated hour in autumn, give --timezone" in " ".join(fit(text, **MEAN).notes)


@pytest.mark.parametrize(
    ("text", "note", "option", "expected"),
    [
        (lines("{e},{s}\n{e},{s}", "time,sensor"), "give --merge-ties", {"merge_ties": True}, BOTH),
        (
            lines("{k},1,2", "time,ash,elm"),
            "--wide",
            {"wide": True},
            {"ash": (1, 0.07), "elm": (1, 0.07)},
        ),
        (
            lines("{e},{s}", "time,sensor")
            + f"{START.timestamp()},oak\n{START.timestamp()}1,oak\n",
            "'oak'. --replay",
            {},
            BOTH,
        ),
        (
            lines("{e},{s}", "time,sensor") + "soon,oak\nlater,oak\n",
            "['oak']; check --time",
            {},
            BOTH,
        ),
    ],
    ids=["ties", "wide", "brief", "lost"],
)
def test_a_doubtful_reading_has_a_note_that_names_the_option(fit, text, note, option, expected):
    assert note in " ".join(fit(text, **MEAN).notes)
    assert read(fit(text, **MEAN, **option)) == expected


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (objects(), {"source": "meta"}, "is an object; give source one of meta.node"),
        (b"PK\x03\x04" + bytes(40), {}, "workbook.*save its sheet as CSV"),
        (b"PAR1" + bytes(40), {}, "damaged"),
        ("a\n", {"pattern": "(?P<time>"}, "pattern is not valid"),
        ("a\n", {"pattern": "(?P<when>.)"}, "group named time"),
        (
            "a" * 50_000,
            {"pattern": "(?P<time>(a+)+)b"},
            "matches no line",
        ),  # backtracking would never end
        ('{"a": ' + objects() + ', "b": ' + objects() + "}", {}, "more than one list"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_explained(fit, data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, **options)


def test_fit_asks_for_everything_at_once_and_its_command_works(cli):
    rows = (
        f"0{day}/02/2027 10:00,0{day}/02/2027 11:00,{who},4\n"
        for day, who in enumerate(["a,b", "a,c", "d,c", "d,b", "a,b"], start=1)
    )
    Path("my log.csv").write_text("start time,end time,sensor,host,delay\n" + "".join(rows))
    message = cli("fit", "my log.csv", "--out", "mine.toml", status=2).stderr
    assert message.count("\n- ") == 4
    assert "\n  01/02/2027 10:00" in message
    cli(*shlex.split(message.splitlines()[-1])[1:])
    assert load_scenario("mine.toml").mean_gap.tolist() == [2 * 86400, 86400]


def test_an_idle_channel_is_named_and_load_asks_what_if(cli):
    laws = [Empirical([0.001, 0.003]), Gamma(0.002, 1e-6), Discrete([0.001, 0.005], [0.75, 0.25])]
    idle = aoi_gym.Scenario([aoi_gym.Source(arrivals=Exponential(1), service=law) for law in laws])
    save_scenario(idle, "idle.toml")
    busy = idle.at_load(0.6)
    assert busy.mean_service == pytest.approx([0.2] * 3)
    assert busy.covering_service == pytest.approx(100 * idle.covering_service)
    arguments = "compare", "idle.toml", "--policy", "max-weight", "--effort", 0.1
    assert "Scheduling cannot help here" in cli(*arguments).stdout
    report = json.loads(cli(*arguments, "--load", 0.6, "--json").stdout)
    assert (report["load"], report["nearly_idle"]) == (pytest.approx(0.6), False)
    assert (
        "only sources with arrivals"
        in cli("watch", "slotted", "--load", 1, "--out", "a.png", status=2).stderr
    )


TIMES = np.r_[0, 5e5 + 10 * np.arange(2000)]


@pytest.mark.parametrize(
    "gaps", [Empirical([10] * 9 + [1e6]), Empirical([10] * 50 + [1e7]), Replay(TIMES, 6e5)]
)
def test_watch_shows_typical_reports_whatever_the_outages(gaps):
    scenario = single(gaps, Exponential(0.001))
    for seed in range(3):
        duration, *lane = watching._window(scenario, None, seed)
        timeline, _ = watching._timeline(
            lambda seen: 1 - (seen[..., 1] > 0), scenario, 0, duration, *lane, seed
        )
        assert (duration, timeline.kept[0].size) == (pytest.approx(80), pytest.approx(8, abs=1))


def test_a_month_a_day_and_a_clock_make_one_time_across_new_year(fit):
    rows = ["Dec 29 23:00:00", "Dec 31 05:00:00", "Jan  1 11:00:00", "Jan  2 17:00:00"]
    log = "".join(f"{row} gate pump: sent\n" for row in rows)
    for options in ({}, {"time": "1+2+3"}, {"time": "1+2+3", "time_format": "%b %d %H:%M:%S"}):
        assert read(fit(log, **MEAN, **options)) == {"source": (108_000, 0.07)}


@pytest.mark.parametrize(
    ("row", "header", "options"),
    [
        ("{t:%a %b %d %H:%M:%S %Y},{s}", "time,node", {}),
        ("{t:%a %b %d %H:%M:%S} ICT {t:%Y},{s}", "time,node", {}),
        ("{t:%b %d, %Y %H:%M:%S}.500000000 EDT\t{s}", "frame.time\tip.src", {}),
        ("{t:%Y%m%d},{t:%H%M%S},{s}", "Date,Time,node", {}),
        ("{t:%F %T},{s},all is well; so far", "time,node,remark", {}),
        (
            "{t:%j|%Y|%Hh%Mm%S}|{s}",
            "a|b|c|node",
            {"time": "b+a+c", "time_format": "%Y %j %Hh%Mm%S"},
        ),
    ],
)
def test_ways_to_write_a_time(fit, row, header, options):
    assert read(fit(lines(row, header), **MEAN, **options)) == BOTH


def test_zones_names_and_counted_milliseconds(fit):
    autumn = "time\n2025-10-26 02:59:50 CEST\n2025-10-26 02:00:00 CET\n2025-10-26 02:00:10 CET\n"
    assert read(fit(autumn, **MEAN)) == {"source": (10, 0.07)}
    counted = "time\n20250101-3:4:5:20\n20250101-3:4:5:520\n20250101-3:4:6:20\n"
    assert read(fit(counted, **MEAN)) == {"source": (0.5, 0.07)}


@pytest.mark.parametrize(
    ("log", "argument", "gap"),
    [
        (lines("{t:%d%m%y},{t:%H%M%S}", "date,time"), "time_format", None),
        ("time\n202601312340\n202601312350\n202602010000\n", "time_format", 600),
        ("time\n2026013122\n2026013123\n2026020100\n", "time_format", 3600),
        ("time\n1500000000000\n1500250000000\n1500500000000\n", "time_unit", 0.25),
        (lines("{e},24400{n}", "time,vessel"), "source", 6),
        (lines("{t:%F %T},{k}", "when,idle_time_today"), "time", 3),
    ],
)
def test_a_doubt_is_asked_and_the_suggested_call_runs(fit, log, argument, gap):
    with pytest.raises(InputError, match=f"{argument}=") as asked:
        fit(log, **MEAN)
    assert " --" not in str(asked.value)
    found = eval(str(asked.value).splitlines()[-1])
    assert gap is None or found.sources[0].mean_gap == pytest.approx(gap)


def test_decimal_commas_between_spaces_and_errors_about_columns(fit):
    log = lines("{e:.0f} {n} 1,{k}5")
    assert read(fit(log, source=2, **MEAN)) == {"5": (6, 0.07), "6": (6, 0.07)}
    with pytest.raises(InputError, match=r"split as \['1810598388', '5', '1,05'\].*delimiter"):
        fit(log, source=7, **MEAN)
    with pytest.raises(InputError, match="no rows"):
        fit("time,node\n")


def test_the_suggested_time_is_the_column_that_rises_like_a_clock(fit):
    rows = [f"{k % 2}\t{3 * k}\t{k / 2}\t0.0{k % 3 + 1}" for k in range(12)]
    with pytest.raises(InputError, match="time='3'") as asked:
        fit("\n".join(["version 3", "run 1 of 2", *rows]), **MEAN)
    found = eval(str(asked.value).splitlines()[-1])
    assert [source.mean_gap for source in found.sources] == pytest.approx([1, 1])


def test_a_wide_table_names_the_columns_that_are_no_sources(fit):
    found = fit(lines("{e},{k},all well", "time,ash,remark"), wide=True, **MEAN)
    assert [source.name for source in found.sources] == ["ash"]
    assert any("Left out 1 column" in note and "'remark'" in note for note in found.notes)
    with pytest.raises(InputError, match=r"'sensor'.*give it as source"):
        fit(lines("{e},{s}", "time,sensor"), wide=True, **MEAN)
