"""What jobs write: model folders, outputs, the registry and checkpoints."""
