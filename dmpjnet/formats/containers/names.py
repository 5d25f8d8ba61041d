"""Column names that say what a column is for. Values decide first, as names are in any language."""

TIME_NAMES = {"time", "timestamp", "date", "datetime", "step", "timestep", "epoch"}
#: These may as well be a temperature.
SHORT_TIME_NAMES = {"t", "ts", "ds"}
SENSOR_NAMES = {
    f"{thing}{suffix}"
    for thing in (
        "sensor",
        "node",
        "station",
        "site",
        "detector",
        "location",
        "device",
        "entity",
        "",
    )
    for suffix in ("", "id", "name")
} - {""} | {"uniqueid", "variable"}
HOUR_NAMES = {"hour", "hr", "hh", "h", "hora", "heure", "stunde", "uur", "ora", "hhmm", "time"}
DAY_OF_YEAR_NAMES = {"doy", "dayofyear", "yday", "jday", "julianday"}
