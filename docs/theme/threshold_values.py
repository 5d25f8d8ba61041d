"""Show each threshold's value beside its unit and its reason."""

import re

import griffe


class ThresholdValues(griffe.Extension):
    """Rewrites "name: (unit) Reason" as "name: `value` (unit) Reason"."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if ".thresholds." in cls.path:
            for name, attribute in cls.attributes.items():
                entry = f"    {name}: `{attribute.value}` "
                cls.docstring.value = re.sub(rf"(?m)^    {name}: ", entry, cls.docstring.value)
