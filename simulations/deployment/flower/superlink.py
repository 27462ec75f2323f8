"""Flower's SuperLink, inside this process.

Its Control and Runtime APIs get no port at all. Nodes are registered, the run is made, and
messages are passed, by calls on its state.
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

_MOST_OBJECTS = 2**14  # of one reply


def empty_app_bundle() -> bytes:
    """A SuperNode insists on one. It holds no code, and `fedkr join` would not run any."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(
            "pyproject.toml",
            '[project]\nname="fedkr"\nversion="0"\n[tool.flwr.app]\npublisher="fedkr"\n'
            '[tool.flwr.app.components]\nserverapp="none:none"\nclientapp="none:none"\n',
        )
    return content.getvalue()


class InProcessSuperLink:
    def __init__(self) -> None:
        config: dict[str, Any] = {f.name: None for f in dataclasses.fields(SuperLinkLifespanConfig)}
        config |= {"database": FLWR_IN_MEMORY_DB_NAME, "enable_supernode_auth": True}
        config |= {"isolation": ISOLATION_MODE_PROCESS, "fleet_api_type": TRANSPORT_TYPE_GRPC_RERE}
        config |= {"authn_plugin": load_control_authn_plugin()}
        self.app = create_app(SuperLinkLifespanConfig(**config), SuperLinkLifespan)
        self._state: Any = self.app.state.linkstate_factory.state()
        self._store = self._state.object_store
        self.run = self._start_run()

    def _start_run(self) -> Run:
        state = self._state
        fab = state.store_fab(Fab("", empty_app_bundle(), {}))
        about = NOOP_FEDERATION_ID, None, NOOP_FLWR_AID, TaskType.SERVER_APP
        [run] = state.get_run_info(run_ids=[state.create_run("fedkr/fedkr", "0", fab, {}, *about)])
        state.claim_task(run.primary_task_id)
        state.activate_task(run.primary_task_id)
        # The run lives as long as this process, so no missed heartbeat may end it.
        del state.task_token_store[run.primary_task_id]
        return run

    def register_node(self, key: str) -> int:
        return self._state.create_node(NOOP_FLWR_AID, NOOP_ACCOUNT_NAME, key.encode(), 0)

    def unregister_node(self, node: int, key: str) -> None:
        with self._state.lock:
            self._state.delete_node(NOOP_FLWR_AID, node)
            del self._state.node_public_key_to_node_id[key.encode()]  # so that it can come back

    def is_active(self, node: int) -> bool:
        return bool(self._state.nodes[node].last_activated_at)

    def send(self, message: Message) -> str:
        """Returns its id."""
        with no_object_id_recompute(), self._state.lock:
            set_message_id(message, message.object_id)
            self._store.preregister(self.run.run_id, get_object_tree(message))
            for id, part in get_all_nested_objects(message).items():
                self._store.put(id, part.deflate())
            self._state.store_message_ins(remove_content_from_message(message))
        return message.metadata.message_id

    def offer_again(self, id: str) -> bool:
        """For a node that asks for work while it owes a whole reply. Returns whether it does.

        Flower would never deliver a message twice, so a link cut at the wrong moment would lose it.
        """
        with self._state.lock:
            sent = self._state.message_ins_store.get(id)
            if sent is None or self._reply_objects(id) is not None:
                return False
            self._drop_reply(id)
            sent.metadata.delivered_at = ""
            return True

    def get_reply(self, id: str) -> Message | None:
        """None until all of it has come."""
        with self._state.lock:
            reply = self._state.message_ins_id_to_message_res_id.get(id)
            if (contents := self._reply_objects(id)) is None:
                return None
        try:
            message = inflate_object_from_contents(reply, contents)
        except Exception:  # Flower's parser raises whatever a damaged object leads it to
            message = None
        if not isinstance(message, Message):
            raise BadMessage("it is no message")
        set_message_id(message, reply)
        return message

    def delete_message(self, id: str) -> None:
        with self._state.lock:
            self._drop_reply(id)
            self._state.delete_messages({id})
            self._store.delete(id)

    def _drop_reply(self, id: str) -> None:
        if reply := self._state.message_ins_id_to_message_res_id.pop(id, None):
            del self._state.message_res_store[reply]
            self._store.delete(reply)

    def _reply_objects(self, id: str) -> dict[str, bytes] | None:
        reply = self._state.message_ins_id_to_message_res_id.get(id)
        return None if reply is None else self.message_objects(reply)

    def message_objects(self, id: str) -> dict[str, bytes] | None:
        """A message's, once they are all there."""
        with self._state.lock:
            if id not in self._store:
                return None
            parts = iterate_object_tree(self._store.get_object_tree(id))
            contents = {part.object_id: self._store.get(part.object_id) for part in parts}
        return contents if all(contents.values()) else None


def is_expected_reply(request: bytes, node: int, asked: str) -> bool:
    """Flower would let a node reply in another's name, and even send messages as the server."""
    try:
        pushed = PushMessagesRequest.FromString(request)
    except DecodeError:
        return False
    if len(pushed.messages_list) != 1 or len(pushed.message_object_trees) != 1:
        return False
    about, tree = pushed.messages_list[0].metadata, pushed.message_object_trees[0]
    # A message holds records, which hold nothing. Flower would expand any tangle of ids.
    records = [record for content in tree.children for record in content.children]
    ids = [part.object_id for part in (tree, *tree.children, *records)]
    return (
        (about.src_node_id, about.reply_to_message_id) == (node, asked)
        and about.message_id == tree.object_id != asked != ""
        and len(ids) == len(set(ids)) <= _MOST_OBJECTS
        and not any(record.children for record in records)
    )
