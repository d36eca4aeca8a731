"""How each back end applies each kind of operator, and the tables that it needs for that."""
