"""What server and clients say to each other. Each message is written and read in one file."""
