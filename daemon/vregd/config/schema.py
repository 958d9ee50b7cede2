"""The JSON Schema that editors use to complete and check a configuration."""

from collections.abc import Mapping
from typing import Any

from vregd.config.keys import BUS_KEYS, CLOCK_KEYS, LONGEST_NAME, RAIL_KEYS, SETTING, TOP_KEYS
from vregd.config.values import Key


def json_schema() -> dict[str, Any]:
    def properties(keys: Mapping[str, Key]) -> dict[str, Any]:
        return {name: {"description": key.meaning, **key.type.schema} for name, key in keys.items()}

    def tables(each: dict[str, Any]) -> dict[str, Any]:
        names = {"minLength": 1, "maxLength": LONGEST_NAME}
        return {"type": "object", "propertyNames": names, "additionalProperties": each}

    def closed(keys: dict[str, Any]) -> dict[str, Any]:
        return {"type": "object", "properties": keys, "additionalProperties": False}

    sections = {
        "bus": tables(closed(properties(BUS_KEYS))),
        "rail": tables(closed(properties(RAIL_KEYS))),
        "clock": tables(closed(properties(CLOCK_KEYS))),
        "profile": tables(tables(SETTING.schema)),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "vregd.toml",
        "description": "No key is required, so that drop-ins validate. Also run vregctl check.",
        **closed(properties(TOP_KEYS) | sections),
    }
