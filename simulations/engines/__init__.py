"""What carries the messages. Each engine runs the same server loop and ClientApp."""
