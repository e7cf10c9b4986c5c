"""The scheme for shallow water that may run dry. docs/terrain.md explains it."""
