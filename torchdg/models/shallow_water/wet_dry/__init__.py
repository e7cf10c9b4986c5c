"""The scheme for shallow water that may run dry. docs/shores.md explains it."""
