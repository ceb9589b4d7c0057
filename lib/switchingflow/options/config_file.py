"""The YAML file of --conf."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from switchingflow.errors import UserError
from switchingflow.options import normalised


def read(path: str) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        values, tree = yaml.safe_load(content) or {}, yaml.compose(content, yaml.SafeLoader)
    except OSError as error:
        raise UserError(f"cannot read --conf {path}: {error.strerror}") from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply; it must hold lines of the form 'option: value'") from None
    except (yaml.YAMLError, ValueError) as error:  # the second for a date such as 2026-13-01
        raise UserError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} must hold lines of the form 'option: value'")
    for key, value in values.items():
        if isinstance(value, dict):
            raise UserError(f"{path} has keys nested under {key!r}; write each option unindented, as 'option: value'")
    # YAML keeps the last of two equal keys, and says nothing.
    keys = Counter(str(key.value).replace("-", "_") for key, _ in tree.value) if values and tree else Counter()
    if twice := [key for key, n in keys.items() if n > 1]:
        raise UserError(f"{path} sets {twice[0]!r} twice; keep one")
    return normalised(values)
