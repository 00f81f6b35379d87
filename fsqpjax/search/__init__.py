"""Things that call the local solver: global search and trade-off design."""
