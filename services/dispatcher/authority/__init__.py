"""Who may order what: modes, commands, approval and the audit trail."""
