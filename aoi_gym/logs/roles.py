"""The words by which a column's name tells its role."""

from aoi_gym.logs.units import words

WORDS = {
    "time": {"time", "timestamp", "datetime", "date", "ts", "t", "epoch"},
    "delay": {"delay", "latency", "rtt"},
    "source": {"source", "sensor", "device", "node", "vehicle", "station", "host", "sender", "src"},
    "received": {"received", "recv", "rx", "arrived", "arrival"},
}
WEAKER_WORDS = {
    "time": {"sent", "tx", "generated", "stamp"},
    "delay": {"airtime"},
    "source": {"id", "eui", "mac", "imei", "serial", "ip", "instance", "target", "topic"},
}


def is_named_a_time(name: str) -> bool:
    """Return whether a column's name suggests a time. Of a dotted name, only the last part counts."""
    last = {word.removesuffix("s") for word in words(name.rpartition(".")[2])}
    return bool(last & (WORDS["time"] | WEAKER_WORDS["time"]))
