"""Pack the finished model at the server, and unpack it at a site.

A packed model is a length, a deflated model file of that length, and then perhaps the
protocentroids. Where they are those of the last round's broadcast, they go in its codec, and the
file has zeros in their place.
"""

import tempfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedkr.errors import FedkrError
from fedkr.limits import MAX_BYTES
from fedkr.protocol.body import BadMessage, inflate
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.matrices import unpack_matrices
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder
from fedkr.study.model_for_sites import model_for_sites
from strategies.server.checkpoint import saved_broadcasts

# The model file's length is written in so many bytes, with the lowest first.
_LENGTH_BYTES = 8


def pack_model(folder: RunFolder, codec: str) -> bytes:
    """Return the sites' copy of a run's model, as bytes. `codec` names the run's codec."""
    saved = model_for_sites(SavedModel.load(folder.path))
    checkpoint = folder.read_checkpoint()
    broadcasts = saved_broadcasts(CODECS_BY_NAME[codec], *checkpoint) if checkpoint else []

    encoded_protocentroids = b""
    if broadcasts and not saved.network_weights:
        last_broadcast = broadcasts[-1]
        if np.array_equal(last_broadcast.vectors, saved.model.vectors):
            encoded_protocentroids = last_broadcast.encoded_in_full.data
            zeroed_model = saved.model.replace(np.zeros_like(saved.model.vectors))
            saved = replace(saved, model=zeroed_model)

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.npz")
        saved.save(path)
        deflated = zlib.compress(path.read_bytes(), level=9, wbits=-zlib.MAX_WBITS)
    return len(deflated).to_bytes(_LENGTH_BYTES, "little") + deflated + encoded_protocentroids


def unpack_model(data: bytes, codec: str) -> SavedModel:
    """Rebuild the model that `pack_model` has packed, and refuse a damaged one."""
    file_end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "model.npz")
            path.write_bytes(inflate(data[_LENGTH_BYTES:file_end], MAX_BYTES))
            saved = SavedModel.load(path)

        sets = unpack_matrices(CODECS_BY_NAME[codec], data[file_end:])
        if not sets:
            return saved
        vectors = np.concatenate(sets).reshape(saved.model.vectors.shape)
    except (BadMessage, ValueError):
        raise FedkrError("The server sent a damaged model. Ask for its model.npz.") from None
    return replace(saved, model=saved.model.replace(vectors))
