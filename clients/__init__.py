"""The client side: the ClientApp and its local steps."""
