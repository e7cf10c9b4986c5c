"""The `torchdg` command."""
