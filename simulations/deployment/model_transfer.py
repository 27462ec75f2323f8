"""The model on its way to the sites. Its protocentroids go as the last round's broadcast did."""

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


def pack_model(folder: RunFolder, codec: str) -> bytes:
    """The deflated model file with zeros for its protocentroids, after its length; then those."""
    saved, checkpoint, frames = (
        model_for_sites(SavedModel.load(folder.path)),
        folder.read_checkpoint(),
        b"",
    )
    sent = saved_broadcasts(CODECS_BY_NAME[codec], *checkpoint)[-1:] if checkpoint else []
    if sent and not saved.network_weights and np.array_equal(sent[0].vectors, saved.model.vectors):
        frames = sent[0].encoded_in_full.data
        saved = replace(saved, model=saved.model.replace(np.zeros_like(saved.model.vectors)))
    with tempfile.TemporaryDirectory() as scratch:
        saved.save(path := Path(scratch, "model.npz"))
        packed = zlib.compress(path.read_bytes(), 9, -15)
    return len(packed).to_bytes(8, "little") + packed + frames


def unpack_model(data: bytes, codec: str) -> SavedModel:
    end = 8 + int.from_bytes(data[:8], "little")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            (path := Path(scratch, "model.npz")).write_bytes(inflate(data[8:end], MAX_BYTES))
            saved = SavedModel.load(path)
        if not (sets := unpack_matrices(CODECS_BY_NAME[codec], data[end:])):
            return saved
        vectors = np.concatenate(sets).reshape(saved.model.vectors.shape)
    except (BadMessage, ValueError):
        raise FedkrError("The server sent a damaged model. Ask for its model.npz.") from None
    return replace(saved, model=saved.model.replace(vectors))
