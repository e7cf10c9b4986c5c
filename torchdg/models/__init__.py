"""The equations and problems that come with torchdg. Nothing in the core imports them."""
