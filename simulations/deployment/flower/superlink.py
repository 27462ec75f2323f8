"""Run Flower's SuperLink inside this process.

Its Control and Runtime APIs get no port at all. Nodes are registered, the run is made, and
messages are passed, by calls on its state. Flower keeps a message as a tree of objects: the message
holds its content, which holds the records. Each object is known by the hash of its bytes.
"""

import dataclasses
import io
import zipfile
from typing import Any

from flwr.app import Message
from flwr.app.message import remove_content_from_message
from flwr.common.constant import (
    ISOLATION_MODE_PROCESS,
    NOOP_ACCOUNT_NAME,
    NOOP_FLWR_AID,
    TRANSPORT_TYPE_GRPC_RERE,
)
from flwr.proto.fleet_pb2 import PushMessagesRequest
from flwr.supercore.constant import FLWR_IN_MEMORY_DB_NAME, NOOP_FEDERATION_ID, TaskType
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable.inflatable_object import (
    get_all_nested_objects,
    get_object_tree,
    iterate_object_tree,
    no_object_id_recompute,
)
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.superlink.cli.flower_superlink import SuperLinkLifespan
from flwr.superlink.config_loader import SuperLinkLifespanConfig, load_control_authn_plugin
from flwr.superlink.main import create_app
from google.protobuf.message import DecodeError

from fedkr.protocol.body import BadMessage
from fedkr.protocol.flower_internals import Run, set_message_id

# A reply that is made of more objects is refused.
_MAX_REPLY_OBJECTS = 2**14


class InProcessSuperLink:
    """This SuperLink has one run, keeps its state in memory, and opens no port.

    `app` is its ASGI app, to which the gateway passes the nodes' calls. `run` is Flower's record of
    the run.
    """

    def __init__(self) -> None:
        config_fields = dataclasses.fields(SuperLinkLifespanConfig)
        config: dict[str, Any] = {field.name: None for field in config_fields}
        config |= {
            "database": FLWR_IN_MEMORY_DB_NAME,
            "enable_supernode_auth": True,
            "isolation": ISOLATION_MODE_PROCESS,
            "fleet_api_type": TRANSPORT_TYPE_GRPC_RERE,
            "authn_plugin": load_control_authn_plugin(),
        }
        self.app = create_app(SuperLinkLifespanConfig(**config), SuperLinkLifespan)
        self._state: Any = self.app.state.linkstate_factory.state()
        self._store = self._state.object_store
        self.run = self._start_run()

    def register_node(self, key: str) -> int:
        """Let in a node with this public key, and return its new id."""
        return self._state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, key.encode(), 0)

    def unregister_node(self, node_id: int, key: str) -> None:
        """Turn a node away, and free its public key so that the site can come back."""
        with self._state.lock:
            self._state.delete_node(NOOP_FLWR_AID, node_id)
            del self._state.node_public_key_to_node_id[key.encode()]

    def is_active(self, node_id: int) -> bool:
        """Say whether a registered node has been activated, as it is when it connects."""
        return bool(self._state.nodes[node_id].last_activated_at)

    def send(self, message: Message) -> str:
        """Store a message for its node's next poll, and return the message's id."""
        with no_object_id_recompute(), self._state.lock:
            set_message_id(message, message.object_id)
            self._store.preregister(self.run.run_id, get_object_tree(message))
            for object_id, part in get_all_nested_objects(message).items():
                self._store.put(object_id, part.deflate())
            self._state.store_message_ins(remove_content_from_message(message))
        return message.metadata.message_id

    def offer_again(self, message_id: str) -> bool:
        """Offer a message anew if it lacks a whole reply, and say whether it does.

        Call this when its node asks for work. Flower would never deliver a message twice, so a link
        cut at the wrong moment would lose it.
        """
        with self._state.lock:
            sent = self._state.message_ins_store.get(message_id)
            if sent is None or self._reply_objects(message_id) is not None:
                return False
            self._drop_reply(message_id)
            sent.metadata.delivered_at = ""
            return True

    def get_reply(self, message_id: str) -> Message | None:
        """Return the reply to a message, or None until all of it has come.

        Raise BadMessage if its objects make no message.
        """
        with self._state.lock:
            reply_id = self._state.message_ins_id_to_message_res_id.get(message_id)
            objects = self._reply_objects(message_id)
        if objects is None:
            return None

        try:
            reply = inflate_object_from_contents(reply_id, objects)
        except Exception:  # Flower's parser raises whatever a damaged object leads it to
            reply = None
        if not isinstance(reply, Message):
            raise BadMessage("it is no message")
        set_message_id(reply, reply_id)
        return reply

    def delete_message(self, message_id: str) -> None:
        """Delete a message, and whatever has come of its reply."""
        with self._state.lock:
            self._drop_reply(message_id)
            self._state.delete_messages({message_id})
            self._store.delete(message_id)

    def message_objects(self, message_id: str) -> dict[str, bytes] | None:
        """Return a message's objects by their ids, or None until they are all there."""
        with self._state.lock:
            if message_id not in self._store:
                return None
            parts = iterate_object_tree(self._store.get_object_tree(message_id))
            objects = {part.object_id: self._store.get(part.object_id) for part in parts}
        return objects if all(objects.values()) else None

    def _start_run(self) -> Run:
        """Make the one run, and mark its ServerApp as running."""
        state = self._state
        bundle_hash = state.store_fab(Fab("", empty_app_bundle(), {}))
        run_id = state.create_run(
            "fedkr/fedkr",
            "0",
            bundle_hash,
            {},
            NOOP_FEDERATION_ID,
            None,
            NOOP_FLWR_AID,
            TaskType.SERVER_APP,
        )
        [run] = state.get_run_info(run_ids=[run_id])
        state.claim_task(run.primary_task_id)
        state.activate_task(run.primary_task_id)
        # The run lives as long as this process, so no missed heartbeat may end it.
        del state.task_token_store[run.primary_task_id]
        return run

    def _drop_reply(self, message_id: str) -> None:
        """Delete whatever has come of the reply to a message."""
        if reply_id := self._state.message_ins_id_to_message_res_id.pop(message_id, None):
            del self._state.message_res_store[reply_id]
            self._store.delete(reply_id)

    def _reply_objects(self, message_id: str) -> dict[str, bytes] | None:
        """Return the objects of the reply to a message, or None until they are all there."""
        reply_id = self._state.message_ins_id_to_message_res_id.get(message_id)
        return None if reply_id is None else self.message_objects(reply_id)


def empty_app_bundle() -> bytes:
    """Return a Flower app bundle with no code in it, since a SuperNode insists on a bundle.

    `fedkr join` would not run any code that it held.
    """
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(
            "pyproject.toml",
            '[project]\nname="fedkr"\nversion="0"\n[tool.flwr.app]\npublisher="fedkr"\n'
            '[tool.flwr.app.components]\nserverapp="none:none"\nclientapp="none:none"\n',
        )
    return content.getvalue()


def is_expected_reply(request: bytes, node_id: int, pending_message_id: str) -> bool:
    """Say whether a node's PushMessages request announces just the reply that the node owes.

    Flower would let a node reply in another's name, and even send messages as the server.
    """
    try:
        announcement = PushMessagesRequest.FromString(request)
    except DecodeError:
        return False
    if len(announcement.messages_list) != 1 or len(announcement.message_object_trees) != 1:
        return False
    metadata = announcement.messages_list[0].metadata
    tree = announcement.message_object_trees[0]

    if metadata.src_node_id != node_id or metadata.reply_to_message_id != pending_message_id:
        return False
    if metadata.message_id != tree.object_id:
        return False
    if tree.object_id == pending_message_id or pending_message_id == "":
        return False

    # A message holds records, which hold nothing. Flower would expand any tangle of ids.
    records = [record for content in tree.children for record in content.children]
    object_ids = [part.object_id for part in (tree, *tree.children, *records)]
    return (
        len(object_ids) == len(set(object_ids))
        and len(object_ids) <= _MAX_REPLY_OBJECTS
        and not any(record.children for record in records)
    )
