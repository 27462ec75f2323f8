"""One file for each command: `run(options)` does it. They are declared in cli/parser.py."""
