"""YAML through libyaml, if it is there: PyYAML's own code takes six times as long."""

from pathlib import Path
from typing import Any

import yaml


def read_yaml(path: Path) -> Any:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def to_yaml(record: Any, **options: Any) -> str:
    """In the record's order, with short lists on one line."""
    options |= {"sort_keys": False, "default_flow_style": None}
    try:
        return str(
            yaml.dump(record, None, getattr(yaml, "CSafeDumper", yaml.SafeDumper), **options)
        )
    except UnicodeEncodeError:  # libyaml cannot escape a file's name that is not UTF-8
        return str(yaml.safe_dump(record, **options))
