"""One file for each command. Each has `run(config)`."""
