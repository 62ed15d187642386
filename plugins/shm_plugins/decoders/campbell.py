"""Campbell Scientific's CSIJSON."""

from collections.abc import Iterator

from shm_daemon.plugin.decoders import Decoder, Frame, expect, json_of


class Campbell(Decoder):
    """Campbell Scientific's CSIJSON tables. Their times are in the structure's `timezone`."""

    def decode(self, topic: str, payload: bytes, received: int) -> Iterator[Frame]:
        table = expect(json_of(payload), dict, "a CSIJSON table")
        head = expect(table.get("head"), dict, "'head'")
        columns = [
            expect(each, dict, "a field") for each in expect(head.get("fields"), list, "'head.fields'")
        ]
        names = [expect(column.get("name"), str, "a field's name") for column in columns]
        units = {column["name"]: str(column["units"]) for column in columns if column.get("units")}
        logger = expect(head.get("environment", {}), dict, "'head.environment'")
        tags = {key: logger[key] for key in ("station_name", "table_name", "serial_no") if key in logger}
        for number, row in enumerate(expect(table.get("data"), list, "'data'"), 1):
            values = row.get("vals") if isinstance(row, dict) else None
            if isinstance(values, list) and len(values) == len(names) and row.get("time"):
                yield Frame(dict(zip(names, values, strict=True)), row["time"], tags, units)
            else:
                yield Frame(tags=tags, fault=f"row {number} needs a 'time', and {len(names)} 'vals'.")
