"""Validated, immutable settings."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from unfolded_amp.core.errors import InputError, unknown

Share = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Text = Annotated[str, Field(min_length=1)]


class Settings(BaseModel):
    """Keywords whose names, types and ranges are checked on construction.

    Model: a frozen pydantic model. A mistake raises `InputError`, with the nearest valid name.
    Assumes: values that JSON can hold, since runs and checkpoints store them.
    Settings: a subclass declares each as `name: type = default`.
    Shapes: none; arrays belong in a receiver's parameters and buffers.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def _ordered(self, low: str, high: str) -> Self:
        """For a validator: the setting `low` must not exceed the setting `high`."""
        if getattr(self, low) > getattr(self, high):
            raise ValueError(f"{low}={getattr(self, low)} exceeds {high}={getattr(self, high)}")
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:
            raise InputError(f"{name} cannot change: build anew with {name}={value!r}")
        super().__setattr__(name, value)

    def __init__(self, **values: Any) -> None:
        for name in values:
            if name not in type(self).model_fields:
                raise unknown("setting", name, type(self).model_fields)
        try:
            super().__init__(**values)
        except ValidationError as error:
            first = error.errors()[0]
            name = ".".join(str(part) for part in first["loc"])
            if first["type"] == "value_error":
                reason = str(first["ctx"]["error"])
            elif np.isscalar(first["input"]) and first["input"] != first["input"]:
                reason = "NaN is not a valid value"
            else:
                reason = f"{first['msg']}, not {first['input']!r}"
            raise InputError(f"{name}: {reason}" if name else reason) from None
