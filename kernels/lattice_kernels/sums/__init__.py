"""The sums over neighbours that a body may hold, and their transposes."""
