"""How a site's answer leaves it: in the open, masked, or masked with noise."""
