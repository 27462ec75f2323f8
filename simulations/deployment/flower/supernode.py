"""Flower's SuperNode, with the installed ClientApp in the place of the server's bundle.

With `process` isolation a SuperNode starts no app, and waits for another program to answer. Here
its own state answers, in the same process. So nothing is installed, and no port is opened.
"""

from collections.abc import Callable, Sequence
from typing import Any

import httpx
from flwr.app import Message
from flwr.common.constant import ISOLATION_MODE_PROCESS
from flwr.proto.fleet_pb2 import PullMessagesResponse, PushMessagesResponse
from flwr.proto.message_pb2 import ConfirmMessageReceivedResponse, PullObjectResponse
from flwr.supercore.inflatable.inflatable_object import get_object_id, iterate_object_tree
from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
from flwr.supercore.object_store import ObjectStore, ObjectStoreFactory
from flwr.supernode import fleet_http_connection
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.nodestate import NodeStateFactory
from flwr.supernode.nodestate.in_memory_nodestate import InMemoryNodeState
from flwr.supernode.start_client_internal import _insert_message, start_client_internal
from google.protobuf.wrappers_pb2 import BytesValue

from fedkr.protocol.flower_internals import set_message_id
from simulations.deployment.credentials import has_wrong_certificate, parse_private_key
from simulations.deployment.flower import parcels
from simulations.deployment.invites import Invite
from simulations.deployment.terms import TRIP_PATH

_KEEP_ALIVE = 60.0  # seconds; a new connection costs a TLS handshake


class _Answering(InMemoryNodeState):
    answer: Callable[[Message], Message]

    def get_messages_legacy(self, **wanted: Any) -> Sequence[Message]:
        """The SuperNode asks this for replies as soon as it has a message."""
        for envelope in super().get_messages_legacy(is_reply=False):
            id, store = envelope.metadata.message_id, self.object_store
            parts = [part.object_id for part in iterate_object_tree(store.get_object_tree(id))]
            message = inflate_object_from_contents(id, {p: store.get(p) or b"" for p in parts})
            assert isinstance(message, Message)
            store.delete(id)
            set_message_id(message, id)
            self.record_message_processing_start(id)
            reply = self.answer(message)
            self.record_message_processing_end(id)
            _insert_message(reply, self, store)
        return super().get_messages_legacy(**wanted)


class _Patient(httpx.Client):
    """Flower gives up on any error with "ssl" in its text, though most are only a cut link."""

    def send(self, *given: Any, **more: Any) -> httpx.Response:
        try:
            return super().send(*given, **more)
        except httpx.TransportError as error:
            if has_wrong_certificate(error):
                raise
            raise type(error)("the link is cut", request=error.request) from None


class _Client(FleetHttpClient):
    store: ObjectStore  # the node's

    def __init__(self, base_url: str, *, verify: Any, **more: Any) -> None:
        super().__init__(base_url, verify=verify, **more)
        # Flower's own follows redirects, by which a server could aim a site at its own network.
        limits, timeout = httpx.Limits(keepalive_expiry=_KEEP_ALIVE), self._client.timeout
        self._client.close()
        self._client = _Patient(verify=verify, timeout=timeout, limits=limits)
        self._client.headers.clear()  # they would cost bytes in every request
        self._reply, self._objects = list[bytes](), dict[str, bytes]()

    def PushMessages(self, request: Any) -> PushMessagesResponse:
        """A small reply waits for the poll that follows at once."""
        parts = iterate_object_tree(request.message_object_trees[0])
        if not parcels.fits_in_parcel(
            objects := [self.store.get(own.object_id) or b"" for own in parts]
        ):
            return super().PushMessages(request)
        self._reply = [request.SerializeToString(), *objects]
        return PushMessagesResponse()

    def PullMessages(self, request: Any) -> PullMessagesResponse:
        parcel = self._unary_unary(
            path=TRIP_PATH,
            rpc_method="/flwr.proto.Fleet/PullMessages",
            request=parcels.pack([request.SerializeToString(), *self._reply]),
            response_type=BytesValue,
        )
        answer, *objects = parcels.unpack(parcel)
        self._reply, self._objects = [], {get_object_id(own): own for own in objects}
        return PullMessagesResponse.FromString(answer)

    def PullObject(self, request: Any) -> PullObjectResponse:
        if (content := self._objects.get(request.object_id)) is None:
            return super().PullObject(request)
        return PullObjectResponse(object_found=True, object_available=True, object_content=content)

    def ConfirmMessageReceived(self, request: Any) -> ConfirmMessageReceivedResponse:
        """The server keeps a message until it is answered, so this call can stay home."""
        return ConfirmMessageReceivedResponse()


def run_supernode(invite: Invite, answer: Callable[[Message], Message], patience: float) -> None:
    """Until the server turns the node away, or stays out of reach for `patience` seconds.

    Flower then ends the whole process, so this needs one of its own.
    """
    factory, key = NodeStateFactory(objects := ObjectStoreFactory()), parse_private_key(invite.key)
    factory.state_instance = state = _Answering(objects.store())
    state.answer, _Client.store = answer, objects.store()
    vars(fleet_http_connection)["FleetHttpClient"] = _Client
    start_client_internal(
        state_factory=factory,
        server_address=invite.address,
        node_config={},
        root_certificates=invite.authority.encode(),
        insecure=False,
        authentication_keys=(key, key.public_key()),
        max_wait_time=patience,
        isolation=ISOLATION_MODE_PROCESS,
        runtime_dependency_install=False,
    )
