"""What a layer stores: its buffers, its hardware and settings, and their checkpoint."""
