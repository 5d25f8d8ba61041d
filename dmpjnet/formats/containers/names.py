"""Column names that say what a column is for."""

SENSOR_NAMES = {
    f"{thing}{suffix}"
    for thing in ("sensor", "node", "station", "site", "detector", "location", "device", "")
    for suffix in ("", "id", "name")
} - {""} | {"uniqueid", "variable"}
