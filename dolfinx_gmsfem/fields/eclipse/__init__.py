"""Eclipse decks: their syntax, the meaning of their keywords, and their meshes."""
