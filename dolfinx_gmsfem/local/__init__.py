"""One patch: submeshes, snapshots, eigenproblems and mode selection. No messages here."""
