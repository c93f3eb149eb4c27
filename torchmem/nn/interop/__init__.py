"""Getting along with torch: its compiler, its hooks, its memory, and the habits of its users."""
