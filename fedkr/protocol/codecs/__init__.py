"""Write a matrix as bytes, in the way that --codec chooses.

`base` says what a codec must do. `floats` has the plain ones, and `compact` the one that rounds
and compresses, with the help of `entropy`. To add a codec, write its file, list it here and name
it in `settings.CODECS`.
"""

from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.codecs.compact import CompactCodec
from fedkr.protocol.codecs.floats import FloatCodec

CODECS_BY_NAME: dict[str, Codec] = {
    "float32": FloatCodec("<f4"),
    "float16": FloatCodec("<f2"),
    "compact": CompactCodec(),
}
