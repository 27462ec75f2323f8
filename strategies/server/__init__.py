"""What the strategies share: the loop, the sites, messages, scores and checkpoints."""
