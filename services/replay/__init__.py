"""A historian's export, run through the twin and the dispatcher as if it were live."""
