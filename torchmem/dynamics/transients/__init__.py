"""A whole circuit during the block signal. Start at ``base``."""
