"""The folder connector, which takes exports and price files as they are dropped."""
