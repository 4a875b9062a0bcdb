"""Supply by turns, after Fraga, Candido, Tahimi and Henrique."""
