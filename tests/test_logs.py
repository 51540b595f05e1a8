import gzip
import json
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ROOT

import aoi_gym
from aoi_gym import InputError, load_scenario
from aoi_gym.logs import files

START = datetime(2026, 3, 13, 23, 59, 50, tzinfo=UTC)
ROWS = [  # source, seconds, delay in ms
    ("café", 0, 1250.5), ("door", 1, 20.25), ("café", 2.5, 30), ("café", 2.5, 40),
    ("door", 12, 50), ("café", 16, 60.75), ("door", 31.25, 70),
]  # fmt: skip
COLUMNS = {"source": "sensor", "time": "time", "delay": "delay_ms"}


def log(stamp=lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}", mark=",", rows=ROWS):
    lines = [
        [name, str(stamp(START + timedelta(seconds=t))), str(delay)] for name, t, delay in rows
    ]
    return "".join(mark.join(cells) + "\n" for cells in [COLUMNS.values(), *lines])


def json_lines():
    rows = [(name, START.timestamp() + t, delay) for name, t, delay in ROWS]
    return "".join(json.dumps(dict(zip(COLUMNS.values(), row, strict=True))) + "\n" for row in rows)


@pytest.fixture
def fit(tmp_path):
    def run(data, **options):
        (tmp_path / "log.txt").write_bytes(data.encode() if isinstance(data, str) else data)
        return aoi_gym.fit(tmp_path / "log.txt", **options)

    return run


def test_a_clean_log(fit):
    found = fit(log())
    cafe, door = found.scenario.sources
    assert (cafe.name, cafe.arrivals.samples, door.arrivals.samples) == (
        "café",
        (2.5, 0, 13.5),
        (11, 19.25),
    )
    assert door.service.samples == (0.02025, 0.05, 0.07)
    assert found.sources[1][1:] == pytest.approx((3, 15.125, (4.125 / 15.125) ** 2, 0.04675))
    assert found.load == pytest.approx(0.3453125 / (16 / 3) + 0.04675 / 15.125)
    assert sum("Guessed" in note for note in found.notes) == 4


VARIANTS = {
    "tabs": log(mark="\t"),
    "decimal commas": log(mark=";").replace(".", ","),
    "thousands": log(mark=";").replace(".", ",").replace("1250", "1.250"),
    "quoted thousands": log().replace("1250.5", '"1,250.5"'),
    "spaced thousands": log().replace("1250.5", "1\xa0250.5"),
    "padding": log().replace("door", "door\0"),
    "spaces": log(mark=" , "),
    "json lines": json_lines() + '{"sensor": "door", "ti',
    "trailing commas": json_lines().replace("}", ",},"),
    "gzip": gzip.compress(log().encode()),
    "gzipped json": gzip.compress(json_lines().encode()),
    **{name: log().encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"]},
    "windows lines": log().replace("\n", "\r\n"),
    "old mac lines": log().replace("\n", "\r"),
    "title": "Sensor report, March\nExported,2026-03-20 10:00\n\n" + log(),
    "padded title": "Sensor report,,\n" + log(),
    "declared delimiter": "sep=;\n" + log(mark=";"),
    "capitals": log().replace("sensor,time,delay_ms", "Sensor,TIME,Delay (ms)"),
    "blank rows": log().replace("\n", "\n\n,,\n"),
    "missing values": log()
    + "door,NA,5\nNA,2026-03-14 00:00:01,5\ndoor\nlonely,2026-03-14 00:00:01,5\n",
    "extra cell": log().replace("50\n", "50,checked\n"),
    "repeated header": log() + "sensor,time,delay_ms\n",
    "unsorted": log(rows=ROWS[::-1]),
    "iso": log(datetime.isoformat),
    "zulu": log(lambda t: t.isoformat().replace("+00:00", "Z")),
    "mixed zones": log(lambda t: t.astimezone(timezone(timedelta(hours=t.second % 3))).isoformat()),
    "day first": log(lambda t: f"{t:%d/%m/%Y %H:%M:%S.%f}"),
    "month first": log(lambda t: f"{t:%m/%d/%y %I:%M:%S.%f %p}"),
    "month names": log(lambda t: f"{t:%d %b %Y %H:%M:%S.%f}"),
    "epoch seconds": log(datetime.timestamp),
    "epoch ms": log(lambda t: round(t.timestamp() * 1000)),
    "epoch ns": log(lambda t: round(t.timestamp() * 1000) * 10**6 + 123),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_same_scenario(fit, variant):
    assert (
        fit(VARIANTS[variant], **COLUMNS).scenario
        == fit(VARIANTS[variant]).scenario
        == fit(log()).scenario
    )


def test_a_log_without_a_header(fit):
    headless = log().partition("\n")[2]
    assert fit(headless, source=1, time=2, delay=3, delay_unit="ms").scenario == fit(log()).scenario


def test_what_is_dropped_is_counted(fit):
    notes = " ".join(fit(VARIANTS["missing values"] + "door,2026-03-14 00:01:00,NA\n").notes)
    assert "Dropped 2 row(s) with no usable time (line 9" in notes
    assert "Dropped 1 row(s) with no usable source" in notes
    assert "only the time of 1 row(s)" in notes
    assert "Dropped 1 source(s) with no gap or no delay: 'lonely'" in notes


TWO_DAYS = "time\n01/02/2026 10:00\n02/02/2026 10:00\n"
ZONES = "time\n2026-07-01 10:00Z\n2026-07-01 12:00\n"
THOUSANDS = "time\tdelay\n0\t1,500\n2\t2,500\n"


@pytest.mark.parametrize(
    ("text", "settled", "gap", "delay"),
    [
        (TWO_DAYS, {"day_first": True}, 86400, 1),
        (TWO_DAYS, {"day_first": False}, 31 * 86400, 1),
        (ZONES, {"timezone": "Europe/London"}, 3600, 1),
        (THOUSANDS, {"decimal": ","}, 2, 2),
        (THOUSANDS, {"decimal": "."}, 2, 2000),
        (
            "time,delay\n1800000000,4\n1800000002,6\n",
            {"delay_unit": "ms"},
            2,
            0.005,
        ),
        ("time,delay_ms\n0,4\n2,6\n", {"time_unit": "min"}, 120, 0.005),
        ("start_time,end_time\n0,1\n2,5\n", {"time": "end_time"}, 4, 1),
    ],
)
def test_what_is_ambiguous_is_asked(fit, text, settled, gap, delay):
    service = {} if "delay" in text else {"service_mean": 1}
    with pytest.raises(InputError, match=rf"\b{next(iter(settled))}="):
        fit(text, **service)
    (found,) = fit(text, **service, **settled).sources
    assert (found.mean_gap, found.mean_delay) == pytest.approx((gap, delay))


def test_the_order_of_day_and_month_within_one_day_does_not_matter(fit):
    assert (
        fit(TWO_DAYS.replace("02/02/2026 10", "01/02/2026 11"), service_mean=1).sources[0].mean_gap
        == 3600
    )


def test_windows_and_outages(fit):
    found = fit(log(datetime.timestamp), since="2026-03-13 23:59:51", until=START.timestamp() + 16)
    assert [source.arrivals.samples for source in found.scenario.sources] == [(0, 13.5), (11,)]
    assert [source.arrivals.samples for source in fit(log(), longest_gap=12).scenario.sources] == [
        (2.5, 0),
        (11,),
    ]


def test_a_replay_keeps_the_timing_between_sources(fit):
    cafe, door = (source.arrivals for source in fit(log(), replay=True).scenario.sources)
    assert (cafe.times, door.times) == ((0, 2.5, 2.5, 16), (1, 12, 31.25))
    assert cafe.period == pytest.approx(31.25 * 7 / 6)
    door = fit(log(), replay=True, longest_gap=12).scenario.sources[1].arrivals
    assert door.times == pytest.approx((1, 12, 16 + 16 / 5))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("", {}, "empty"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), {}, "binary"),
        (gzip.compress(log().encode())[:-20], {}, "damaged"),
        (log(), {"time": "tmie"}, "Did you mean 'time'"),
        (log(), {"delay": "sensor"}, "unit|delay"),
        (log(), {"delay_unit": "weeks"}, "delay_unit"),
        (log(), {"since": "2030-01-01"}, "window"),
        (log(), {"timezone": "Mars/Olympus"}, "timezone"),
        (log().replace("door", '"door', 1), {}, "line 3: a quote"),
        (log(lambda t: f"{t.timestamp() * 1000:.5E}"), {}, "lost their last digits"),
        (log(rows=ROWS[:2]), {}, "two different times"),
    ],
    ids=range(11),
)
def test_an_unusable_log_is_explained(fit, data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data, **options)


def test_the_size_limit_holds_after_unzipping(fit, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    for data in (log() * 10, gzip.compress(log().encode() * 10)):
        with pytest.raises(InputError, match="MiB"):
            fit(data)


@pytest.mark.parametrize("replay", [[], ["--replay"]])
@pytest.mark.parametrize(
    ("name", "source", "time", "options"),
    [
        ("liverpool_bus_route14", "vehicle_id", "timestamp", "--service-mean 2"),
        ("starlink_ping", "target", "timestamp_start", "--delay ping_avg --delay-unit ms"),
    ],
)
def test_public_logs(cli, name, source, time, options, replay):
    if not (path := ROOT.parent / f"shared/traces/{name}.csv").exists():
        pytest.skip("the public logs are not part of the project")
    arguments = [
        "--source",
        source,
        "--time",
        time,
        "--out",
        "s.toml",
        "--json",
        *options.split(),
        *replay,
    ]
    found = json.loads(cli("fit", path, *arguments).stdout)["sources"]
    groups = pl.read_csv(path, try_parse_dates=True).sort(source).partition_by(source)
    for summary, rows, fitted in zip(found, groups, load_scenario("s.toml").sources, strict=True):
        seconds = rows[time].dt.epoch("s").to_numpy()
        assert summary["mean_gap"] == pytest.approx(np.ptp(seconds) / (len(rows) - 1))
        assert replay or fitted.arrivals.mean == pytest.approx(summary["mean_gap"])
        assert fitted.service.mean == pytest.approx(
            rows["ping_avg"].mean() / 1000 if "ping" in name else 2
        )
    report = json.loads(cli("compare", "s.toml", "--policy", "max-weight", "--json").stdout)
    assert report["results"][0]["ci95"][1] > report["lower_bound"]
    assert ("sr_exact_age" in report) == (not replay)
    cli("watch", "s.toml", "--policy", "max-weight", "--out", "s.png")
    assert Path("s.png").exists()
