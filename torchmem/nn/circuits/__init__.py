"""How layers are joined into circuits, and how a call and its gradient pass through those."""
