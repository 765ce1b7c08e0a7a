"""The validator `json-schema`: JSON that satisfies the schema in its parameters.

The jsonschema library judges the schema, but not payloads. Its patterns backtrack, its work has no
bound, and its verdicts depend on the caller's stack, on binary floats and on its own version.
"""

from bb_mq.admission.validators.extra import require

require("jsonschema")

from bb_mq.admission.validators.json_schema.evaluation import evaluate  # noqa: E402
from bb_mq.admission.validators.json_schema.schema import read_schema  # noqa: E402
from bb_mq.admission.validators.strict_json import parse  # noqa: E402
from bb_mq.formats.item import Item  # noqa: E402


class JsonSchema:
    version = "1"

    def __init__(self, parameters: bytes, /) -> None:
        self._schema = read_schema(parameters)

    def check(self, item: Item, /) -> None:
        evaluate(self._schema, parse(item.body))
