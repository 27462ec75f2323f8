"""Who gets in at the public port, and how far."""

import json
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from flwr.app import Message, RecordDict
from flwr.common.serde import message_to_proto
from flwr.proto.fleet_pb2 import ActivateNodeRequest, ActivateNodeResponse, PushMessagesRequest
from flwr.proto.node_pb2 import Node
from flwr.supercore.inflatable.inflatable_object import get_object_tree

from fedkr import FedkrError
from fedkr.protocol.flower_internals import server_identity, set_message_id
from fedkr.settings import Settings
from simulations.deployment.credentials import (
    CertificateAuthority,
    new_node_key,
    parse_private_key,
    public_pem,
)
from simulations.deployment.flower import signatures
from simulations.deployment.flower.superlink import InProcessSuperLink
from simulations.deployment.invites import Invite, InviteRegister
from simulations.deployment.join import server_connection
from simulations.deployment.join.server_connection import ServerConnection
from simulations.deployment.serve.gateway import (
    MAX_REQUEST_BYTES,
    FleetGateway,
    ServedRunStatus,
    serve_in_thread,
)
from simulations.deployment.serve.grid import SuperLinkGrid
from simulations.deployment.serve.invited_sites import InvitedSites
from simulations.deployment.serve.listener import open_listener

pytestmark = pytest.mark.servers


@pytest.fixture
def door():
    register, said = InviteRegister(Path("invites")), []
    with open_listener("127.0.0.1", 0, None) as listener:
        port = listener.getsockname()[1]
        authority = register.write_invites(["a", "b", "left-out"], "127.0.0.1", port, {})
        members = InvitedSites(["a", "b"], register, InProcessSuperLink())
        gate = FleetGateway(members, listener, ServedRunStatus({}, "token"), said.append)
        invites = {name: Invite.load(register.invite_path(name)) for name in ("a", "b", "left-out")}

        def post(path, who="a", body=b"", method="POST", **more):
            key = parse_private_key(invites[who].key) if who else new_node_key()
            headers = (
                signatures.signed_headers(key) | {"content-type": "application/protobuf"} | more
            )
            with httpx.Client(verify=invites["a"].tls_context(), trust_env=False) as client:
                return client.request(
                    method, f"https://127.0.0.1:{port}{path}", content=body, headers=headers
                )

        def activate(who):
            ServerConnection(invites[who], 0).fetch_run_state()
            request = ActivateNodeRequest(
                public_key=public_pem(parse_private_key(invites[who].key)).encode(),
                heartbeat_interval=30,
            )
            answer = post("/v1/fleet/activate-node", who, request.SerializeToString())
            return ActivateNodeResponse.FromString(answer.raise_for_status().content).node_id

        with serve_in_thread(gate, *authority.write_server_files("127.0.0.1", register.folder)):
            yield SimpleNamespace(
                post=post, activate=activate, invites=invites, said=said, members=members
            )


def test_only_what_nodes_need_is_served_and_only_to_invited_ones(door):
    routes = set(door.members.superlink.app.openapi()["paths"])
    assert {
        "/v1/control/start-run",
        "/v1/control/register-node",
        "/v1/fleet/register-node",
    } <= routes
    others = {path for path in routes if not path.startswith("/v1/fleet/") or "register" in path}
    for path in [*others, "/docs", "/v1/fleet/%2e%2e/control/start-run"]:
        assert door.post(path).status_code == 404, path
    assert door.post("/v1/fleet/get-run", method="GET").status_code == 404
    forged = {"flwr-signature": signatures.signed_headers(new_node_key())["flwr-signature"]}
    for path in [*(routes - others), "/v1/fedkr/join", "/v1/fedkr/model"]:
        answers = [door.post(path, None), door.post(path, "left-out"), door.post(path, **forged)]
        assert [answer.status_code for answer in answers] == [401] * 3, path
    assert not door.members.connected()


def test_requests_have_a_size_limit(door):
    assert door.post("/v1/fleet/get-run", body=bytes(5000)).status_code == 413
    assert door.post("/v1/fleet/get-run", body=iter([bytes(3000)] * 2)).status_code == 413
    try:
        assert (
            door.post("/v1/fleet/push-object", body=bytes(MAX_REQUEST_BYTES + 1)).status_code == 413
        )
    except (httpx.WriteError, httpx.ReadError):  # the server hung up before all of it was sent
        assert door.members.all[0].wire.up < MAX_REQUEST_BYTES


def test_a_site_can_speak_neither_for_another_nor_as_the_server(door):
    a, b = door.activate("a"), door.activate("b")
    grid = SuperLinkGrid(door.members, Settings())

    def pushed(message, tangled=False):
        set_message_id(message, message.object_id)
        tree = get_object_tree(message)
        tree.children.extend([tree.children[0]] * tangled)
        parts = {
            "messages_list": [message_to_proto(message)],
            "message_object_trees": [tree],
        }
        request = PushMessagesRequest(node=Node(node_id=a), **parts)
        return door.post("/v1/fleet/push-messages", body=request.SerializeToString()).status_code

    with server_identity(grid.run.run_id):
        own, other, order = (Message(RecordDict(), node, "train") for node in (a, b, b))
        grid.push_messages([own, other])
        replies = [Message(RecordDict(), reply_to=message) for message in (other, own)]
        assert pushed(replies[1], tangled=True) == 403
        assert [pushed(message) for message in (order, *replies)] == [403, 403, 200]
        assert [pushed(m) for m in (replies[1], Message(RecordDict(), reply_to=own))] == [200, 403]


def test_idle_strangers_are_hung_up_on(door):
    idle = [socket.create_connection(("127.0.0.1", door.invites["a"].port), 20) for _ in range(200)]
    assert ServerConnection(door.invites["a"], 0).fetch_run_state().token == "token"
    assert [connection.recv(1) for connection in idle[:130]] == [b""] * 130
    for connection in idle:
        connection.close()


def test_a_node_can_start_again_at_once_and_the_newer_join_wins(door):
    older = ServerConnection(door.invites["a"], 0)
    older.fetch_run_state()
    assert door.activate("a") != door.activate("a")
    with pytest.raises(FedkrError, match="has taken this one's place"):
        older.fetch_run_state()


def test_an_invite_is_withdrawn_while_the_server_runs(door, cli):
    door.activate("a"), door.activate("b")
    cli("withdraw invites/a.invite")
    with pytest.raises(FedkrError, match="withdrawn"):
        ServerConnection(door.invites["a"], 0).fetch_run_state()
    assert [member.name for member in door.members.connected()] == ["b"]
    assert "has no invite" in cli("withdraw invites/a.invite", 1).err


@pytest.mark.parametrize(
    ("seconds", "cause"), [(60, r"\d\d s ahead of"), (-3600, r"3,6\d\d s behind")]
)
def test_a_wrong_clock_is_named(door, seconds, cause, monkeypatch):
    class Clock(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(UTC) + timedelta(seconds=seconds)

    def signed(key):
        with monkeypatch.context() as patch:
            patch.setattr(signatures, "datetime", Clock)
            return signatures.signed_headers(key)

    monkeypatch.setattr(server_connection, "signed_headers", signed)
    with pytest.raises(FedkrError, match=cause):
        ServerConnection(door.invites["a"], 0).fetch_run_state()
    assert "clock" in door.said[-1]


def test_other_versions_are_refused(door, monkeypatch):
    theirs = server_connection.versions() | {"fedkr": "0.1"}
    monkeypatch.setattr(server_connection, "versions", lambda: theirs)
    with pytest.raises(FedkrError, match="this site 0.1. They can't work together"):
        ServerConnection(door.invites["a"], 0).fetch_run_state()


def test_a_site_trusts_no_other_server(door):
    other = json.loads(Path("invites/a.invite").read_text()) | {
        "authority": CertificateAuthority.new().certificate
    }
    Path("invites/a.invite").write_text(json.dumps(other))
    with pytest.raises(FedkrError, match="not the server that made this invite"):
        ServerConnection(Invite.load(Path("invites/a.invite")), 600).fetch_run_state()
