"""What both the commands and the Python interface call. Nothing here prints or parses flags."""
