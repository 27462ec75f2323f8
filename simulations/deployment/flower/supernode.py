"""Run Flower's SuperNode, with the installed ClientApp in the place of the server's bundle.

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

# An idle connection is kept for this long, since a new one costs a TLS handshake.
_KEEP_ALIVE_SECONDS = 60.0


def run_supernode(
    invite: Invite, handle_message: Callable[[Message], Message], connect_timeout: float
) -> None:
    """Run a site's node, which answers each of the server's messages by `handle_message`.

    It runs until the server turns it away, or stays out of reach for `connect_timeout` seconds.
    Flower then ends the whole process, so this needs one of its own.
    """
    store_factory = ObjectStoreFactory()
    state_factory = NodeStateFactory(store_factory)
    key = parse_private_key(invite.key)

    state = _AnsweringNodeState(store_factory.store())
    state.handle_message = handle_message
    state_factory.state_instance = state

    # Flower makes its client itself, so ours takes the place of its class.
    _ParcelClient.store = store_factory.store()
    vars(fleet_http_connection)["FleetHttpClient"] = _ParcelClient

    start_client_internal(
        state_factory=state_factory,
        server_address=invite.address,
        node_config={},
        root_certificates=invite.authority.encode(),
        insecure=False,
        authentication_keys=(key, key.public_key()),
        max_wait_time=connect_timeout,
        isolation=ISOLATION_MODE_PROCESS,
        runtime_dependency_install=False,
    )


class _AnsweringNodeState(InMemoryNodeState):
    """This node state answers its messages itself, where Flower's waits for another program."""

    handle_message: Callable[[Message], Message]

    def get_messages_legacy(self, **filters: Any) -> Sequence[Message]:
        """Answer the waiting messages, and then return those that the SuperNode asks for.

        The SuperNode asks this for replies as soon as it has a message.
        """
        for envelope in super().get_messages_legacy(is_reply=False):
            message_id = envelope.metadata.message_id
            message = self._take_from_store(message_id)
            self.record_message_processing_start(message_id)
            reply = self.handle_message(message)
            self.record_message_processing_end(message_id)
            _insert_message(reply, self, self.object_store)
        return super().get_messages_legacy(**filters)

    def _take_from_store(self, message_id: str) -> Message:
        """Rebuild a message from its objects, and delete those."""
        store = self.object_store
        tree = store.get_object_tree(message_id)
        object_ids = [part.object_id for part in iterate_object_tree(tree)]
        objects = {object_id: store.get(object_id) or b"" for object_id in object_ids}

        message = inflate_object_from_contents(message_id, objects)
        assert isinstance(message, Message)
        store.delete(message_id)
        set_message_id(message, message_id)
        return message


class _CutLinkHttpClient(httpx.Client):
    """This HTTP client words a cut link so that Flower tries again.

    Flower gives up on any error with "ssl" in its text, though most are only a cut link.
    """

    def send(self, *args: Any, **kwargs: Any) -> httpx.Response:
        """Send a request, and reword any error of the transport but a wrong certificate."""
        try:
            return super().send(*args, **kwargs)
        except httpx.TransportError as error:
            if has_wrong_certificate(error):
                raise
            raise type(error)("the link is cut", request=error.request) from None


class _ParcelClient(FleetHttpClient):
    """This client of the Fleet API sends and receives small messages in parcels."""

    store: ObjectStore  # the node's

    def __init__(self, base_url: str, *, verify: Any, **kwargs: Any) -> None:
        super().__init__(base_url, verify=verify, **kwargs)
        # Flower's own follows redirects, by which a server could aim a site at its own network.
        limits = httpx.Limits(keepalive_expiry=_KEEP_ALIVE_SECONDS)
        timeout = self._client.timeout
        self._client.close()
        self._client = _CutLinkHttpClient(verify=verify, timeout=timeout, limits=limits)
        self._client.headers.clear()  # they would cost bytes in every request

        # The announcement and the objects of a reply that waits for the next poll.
        self._reply_parts: list[bytes] = []
        # The objects that came in the last parcel, by their ids.
        self._received_objects: dict[str, bytes] = {}

    def PushMessages(self, request: Any) -> PushMessagesResponse:
        """Keep a small reply for the poll that follows at once, or announce a large one now."""
        parts = iterate_object_tree(request.message_object_trees[0])
        objects = [self.store.get(part.object_id) or b"" for part in parts]
        if not parcels.fits_in_parcel(objects):
            return super().PushMessages(request)
        self._reply_parts = [request.SerializeToString(), *objects]
        return PushMessagesResponse()

    def PullMessages(self, request: Any) -> PullMessagesResponse:
        """Poll for the next message, in a parcel that also carries any waiting reply."""
        parcel = self._unary_unary(
            path=TRIP_PATH,
            rpc_method="/flwr.proto.Fleet/PullMessages",
            request=parcels.pack([request.SerializeToString(), *self._reply_parts]),
            response_type=BytesValue,
        )
        poll_response, *objects = parcels.unpack(parcel)
        self._reply_parts = []
        self._received_objects = {get_object_id(content): content for content in objects}
        return PullMessagesResponse.FromString(poll_response)

    def PullObject(self, request: Any) -> PullObjectResponse:
        """Return an object from the last parcel, or else fetch it from the server."""
        content = self._received_objects.get(request.object_id)
        if content is None:
            return super().PullObject(request)
        return PullObjectResponse(object_found=True, object_available=True, object_content=content)

    def ConfirmMessageReceived(self, request: Any) -> ConfirmMessageReceivedResponse:
        """Send nothing, since the server keeps a message until it is answered."""
        return ConfirmMessageReceivedResponse()
