"""The wire: how messages are declared, the handshake, the broadcast, and the packed replies."""
