"""What a write pulse, or another lone signal, does to single memristors."""
