"""Who may order what: modes, commands and approval. All of it is pure."""
