"""Codecs. To add one, write its file, list it here and name it in settings.CODECS."""

from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.codecs.compact import Compact
from fedkr.protocol.codecs.floats import Floats

BY_NAME: dict[str, Codec] = {
    "float32": Floats("<f4"),
    "float16": Floats("<f2"),
    "compact": Compact(),
}
