"""The `ddiff` command: from Hydra configs to the library's objects. Nothing outside it knows Hydra."""
